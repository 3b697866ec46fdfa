"""Who is who: from the identifiers in a message to an entity's name.

An entity is named by the first identifier of the first message about it. If another issuer's
patient already has that number, the name is `NUMBER@ISSUER`. From then on any of the patient's
identifiers leads to that entity, in whatever order they come.
"""

from collections.abc import Mapping
from typing import NamedTuple

from streamcat.formats.messages.content import Identifier, Patient
from streamcat.formats.messages.memory import Memory, key_of, note_name
from streamcat.formats.names import Notice, fold, shown
from streamcat.formats.placeholders import is_filler
from streamcat.values.limits import MAX_TEXT_BYTES

PATIENTS = "patient"  # the family of these notes
RESOURCE_ID = "resource id"  # the kind of a FHIR id, of which one patient may get many

_SHARED_KINDS = ("AN", "ANT", "SN", "MB", "GI", "GN")  # an account, a policy or a guarantor
_MAX_RECENT = 10_000
_MAX_IDENTIFIERS = 8  # of one patient that are remembered


class _Holder(NamedTuple):
    """Somebody who has a certain number. The note about a number lists its holders."""

    issuer: str
    kind: str
    entity: str
    is_first: bool  # whether the number came first among their identifiers
    others: list[list[bytes]]  # digests of the issuer and kind, and of the number, of all of those


class Patients:
    """Finds the entity of each patient. `same_issuers` maps an issuer to another name for it."""

    def __init__(self, memory: Memory, same_issuers: Mapping[str, str], notice: Notice) -> None:
        self._memory, self._notice = memory, notice
        # The entities that were last found, each with the notes from which that follows.
        self._recent: dict[Patient, tuple[str, dict[str, bytes | None]]] = {}
        self._same = {fold(name): other for name, other in same_issuers.items()}

    def entity_of(self, patient: Patient) -> str:
        """The patient's entity. One who is new gets a name."""
        entity, notes = self._recent.get(patient, ("", {}))
        if not (entity and self._memory.still_has(notes)):
            usable = self._usable(patient)
            entity = self._find(usable) or self._new_name(usable[0])
            self._remember(usable, entity)
            if len(self._recent) >= _MAX_RECENT:
                self._recent.clear()
            names = [note_name(PATIENTS, one.number) for one in usable]
            self._recent[patient] = entity, self._memory.copies([*names, _merge_note(entity)])
        return entity

    def find(self, patient: Patient) -> str | None:
        """The patient's entity, if any message has named them."""
        return self._find(self._usable(patient))

    def was_stored(self, patient: Patient) -> bool:
        """Whether a state knew the patient's number before this reader began."""
        return note_name(PATIENTS, patient[0].number) in self._memory.stored

    def assign(self, patient: Patient, entity: str) -> None:
        """Have a patient's identifiers lead to this entity from now on, as after a merge."""
        self._remember(self._usable(patient), entity, overrule=True)

    def follow(self, entity: str) -> str:
        """The entity that has taken this one's place through merges, or else this one."""
        for _ in range(_MAX_IDENTIFIERS):  # a chain of merges is short
            if not (merged := self._memory.read(_merge_note(entity))):
                break
            entity = merged[0]
        return entity

    def merge(self, retired: str, survivor: str) -> None:
        """Have all that led to one entity lead to another."""
        self._memory.write(_merge_note(retired), [survivor])

    def _usable(self, patient: Patient) -> Patient:
        """The identifiers under agreed issuers, less accounts and fillers such as 999-99-9999."""
        others = (one for one in patient[1:] if one.kind not in _SHARED_KINDS)
        kept = [patient[0], *(one for one in others if not is_filler(one.number))]
        named = (one._replace(issuer=self._same.get(fold(one.issuer), one.issuer)) for one in kept)
        return tuple(named)[:_MAX_IDENTIFIERS]

    def _holders(self, number: str) -> list[_Holder]:
        return [_Holder(*record) for record in self._memory.read(note_name(PATIENTS, number))]

    def _find(self, patient: Patient) -> str | None:
        for place, identifier in enumerate(patient):
            holders = self._holders(identifier.number)
            holders.sort(key=lambda holder: fold(holder.issuer) != fold(identifier.issuer))
            for holder in holders:
                if _is_holder(holder, identifier, not place, patient):
                    return self.follow(holder.entity)
        return None

    def _new_name(self, identifier: Identifier) -> str:
        number, issuer, kind = identifier
        rival = next((holder for holder in self._holders(number) if holder.is_first), None)
        if rival is None:
            return number
        self._notice(
            f"{shown(rival.issuer)} and {shown(issuer)} issue the same numbers. The patient who"
            " came first keeps the number as a name, and the other is NUMBER@ISSUER; if the two"
            " are one authority, say so under [messages.issuers]"
        )
        name = f"{number}@{issuer or kind}".encode(errors="replace")
        return name[:MAX_TEXT_BYTES].decode(errors="ignore").strip()

    def _remember(self, patient: Patient, entity: str, overrule: bool = False) -> None:
        for place, identifier in enumerate(patient):
            number, issuer, kind = identifier
            holders = self._holders(number)
            before = list(holders)
            for i, holder in enumerate(holders):
                if _is_holder(holder, identifier, not place, patient):
                    target = entity if overrule else holder.entity
                    holders[i] = holder._replace(issuer=holder.issuer or issuer, entity=target)
                    break
            else:
                is_first = not place or entity == number
                holders.append(_Holder(issuer, kind, entity, is_first, _digests(patient)))
            if holders != before:
                self._memory.write(note_name(PATIENTS, number), holders)


def _merge_note(entity: str) -> str:
    return note_name(PATIENTS, "merged", entity)


def _is_holder(holder: _Holder, identifier: Identifier, is_first: bool, patient: Patient) -> bool:
    """Whether a patient who has this identifier is that earlier holder of its number.

    A number that comes first both times needs only not to have two issuers. Any other could be
    one that relatives share, such as an account, so nothing else about the two may disagree.
    """
    same_issuer = fold(holder.issuer) == fold(identifier.issuer)
    if is_first and holder.is_first:
        return same_issuer or not (holder.issuer and identifier.issuer)
    if not same_issuer or (holder.kind and identifier.kind and holder.kind != identifier.kind):
        return False
    if holder.is_first and (holder.issuer or holder.kind):
        return True
    ours, theirs = _digests(patient), holder.others
    only_ours = {kind for kind, number in ours if [kind, number] not in theirs}
    return only_ours.isdisjoint(kind for kind, number in theirs if [kind, number] not in ours)


def _digests(patient: Patient) -> list[list[bytes]]:
    return [
        [key_of([fold(issuer), kind])[:4], key_of([number])[:4]]
        for number, issuer, kind in patient
        if kind != RESOURCE_ID
    ]
