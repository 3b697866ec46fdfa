"""What the words of a column's name say of its use."""

import re
from functools import cached_property

from streamcat.formats.names import words

Words = frozenset[str]


def _words(text: str) -> Words:
    return frozenset(text.split())


# Whose events they are, from the surest to what could as well be a label.
PERSON = _words(
    "entity subject patient pat pt mrn person participant customer cust client user member"
    " household account visitor shopper buyer player student subscriber employee reviewer animal"
    " trader cardholder"
)
CASE = _words("case trace")
THING = CASE | _words(
    "stay hadm admission encounter episode email card cc device machine sensor host hostname node"
    " server vehicle asset turbine bed record"
)
PASSING = _words("session visit ip order invoice transaction basket cart receipt ticket request")
PLACE = _words(
    "series station store shop site unit meter country state region area city location ward room"
    " symbol ticker name"
)

ITEM = _words("item lineitem product sku stock article upc ean barcode goods grocery")
ITEMS = ITEM | _words("items products skus basket cart")
CATALOGUE = ITEM | _words("movie film song track book video page url")
KIND = (CATALOGUE - ITEM) | _words(
    "event activity action type class category label status state level severity template message"
    " component code choice brand method stage grade rating stars mode"
    " flag version resource group port pid thread process zip postal postcode phone diagnosis icd"
    " drug reason provider payer organization variant department"
)
IDENTIFIER = _words("id ids uuid guid uid key no nr nbr num number ref reference identifier hash")
CONTACT = _words("name email phone address street zip postal postcode ssn")
TRAIT = _words("age sex gender race ethnicity")
OUTCOME = _words(
    "outcome death died dead mortality expire expired survived onset sepsis churn churned"
    " readmitted converted fraud target"
)
QUANTITY = _words("quantity qty units menge")
UNIT = _words("uom valueuom units")
CHOSEN = _words("choice chosen choose selected picked bought purchased")

# The columns of a table of payments. The amounts are in the order of their merit.
PAYMENT = _words("payment transaction trans tx txn trade order line charge event")
PARTY = _words(
    "terminal merchant seller vendor payee payer beneficiary recipient counterparty rater atm pos"
    " device ip email store shop"
)
AMOUNT = ("amount", "amt", "total", "value", "price")
VERDICT = _words(
    "fraud fraudulent chargeback disputed cancelled canceled refunded laundering verdict"
)
REPORTED = _words("reported label labelled labeled resolved confirmed dispute")
COUNT = _words("count counts cnt n num number quantity qty units cases")
MEASURE = _words(
    "rate ratio pulse hr rr bp sbp dbp map systolic diastolic mean pressure temp temperature spo"
    " sao fio pao paco etco saturation resp respiration glucose bun urine platelets weight height"
    " length size volume price cost amount total subtotal revenue paid discount tax value duration"
    " latency time ms seconds minutes bytes speed voltage percent pct usage distance dose"
    " score gcs index delay"
)

TIME = _words("time timestamp tstamp datetime date dt ts t epoch unix when at stamp offset elapsed")
TIME_UNIT = _words("s sec secs seconds ms us ns micros millis minutes hours days utc local in")
STEP = _words("step tick period cycle day days week month year hour hours minutes seconds")
CALENDAR = _words("year quarter month week weekday dow day hour minute")
# A time that is not when the event happened.
OTHER_TIME = _words(
    "birth dob born death dod expiry expires due first last previous next signup registered"
    " store stored entry revised updated modified loaded ingested received exported"
    " etl load processed inserted synced sent"
)
LATER_TIME = _words("end stop out finish closed paid fulfilled shipped ship delivered cancelled")

CHANNEL = _words("channel signal metric variable parameter param measure measurement vital analyte")
CHANNEL_NAME = CHANNEL | _words(
    "item name key tag code label description test lab concept indicator sensor type observation"
    " field attribute feature loinc"
)
VALUE = _words("value val valuenum reading result measurement")

_QUALIFIERS = IDENTIFIER | _words("pseudo unique anonymous anon concept name code address addr as")
_KNOWN = sorted(
    (
        PERSON | THING | PASSING | ITEM | KIND | TIME | OTHER_TIME | CHANNEL_NAME | VALUE
        | MEASURE | OUTCOME | _words("count number start end stop chart unit geo terminal merchant")
    ),
    key=lambda word: (-len(word), word),
)  # fmt: skip
_NO_ID = re.compile(r"([aeou]|ac|[lmrvb]|[ai]p)id$")  # paid, fluid, lactic acid, valid, lipid


class Name:
    """A column's name as words, with those that were written together taken apart.

    >>> Name("patientunitstayid").words, Name("user_pseudo_id").head, Name("paid").is_id
    (['patient', 'unit', 'stay', 'id'], 'user', False)
    """

    def __init__(self, text: str) -> None:
        bare = re.sub(r"(?<=\w)\s*[(\[].*[)\]]$", "", text)  # less a unit in brackets
        self.words = [part for word in words(bare) for part in _parted(word)]

    @cached_property
    def head(self) -> str:
        """The word that says what the column holds: `customer_state` is a state."""
        telling = [word for word in self.words if word not in _QUALIFIERS]
        return (telling or self.words or [""])[-1]

    @property
    def last(self) -> str:
        """The last word, whatever it is."""
        return self.words[-1] if self.words else ""

    @property
    def is_id(self) -> bool:
        """Whether it says that its values only tell things apart."""
        if self.last in ("num", "number"):
            return len(self.words) > 1 and self.words[-2] != "as"  # OMOP's value_as_number
        return self.last in IDENTIFIER or self.words[:1] == ["id"]

    def says(self, known: Words) -> bool:
        """Whether any of its words is among these."""
        return not known.isdisjoint(self.words)


def _parted(word: str) -> list[str]:
    if word in _KNOWN or word in IDENTIFIER:
        return [word]
    if len(word) > 3 and word.endswith("id"):
        stem = _parted(word[:-2])
        if stem[-1] in _KNOWN or not _NO_ID.search(word):
            return [*stem, "id"]
    for known in (known for known in _KNOWN if len(known) > 3):
        if word.endswith(known) and len(word) > len(known) + 1:
            return [*_parted(word.removesuffix(known)), known]
    return [word]
