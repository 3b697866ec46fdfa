"""The common clinical units: their spellings, and how one converts to another.

A general library of units does not fit here. Senders write UCUM, ISO/IEEE 11073 codes and local
spellings, and the commonest conversion, from mg/dL to mmol/L, depends on what was measured.
"""

import re
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple

from streamcat.formats.names import shown, words
from streamcat.values.plain import Unusable

_LONGEST = 64


class _Unit(NamedTuple):
    quantity: str
    size: float  # in the first unit of that quantity
    spellings: str = ""  # others, in lower case and without spaces. Numbers are ISO/IEEE 11073's


_PER_MINUTE = (
    "1/min bpm beats/min beat/min beats/minute breaths/min breaths/minute breath/min insp/min rpm"
    " /minute perminute min-1 264864 264928 mdc_dim_beat_per_min mdc_dim_resp_per_min"
)
_UNITS = {
    "/min": _Unit("rate", 1, _PER_MINUTE),
    "Hz": _Unit("rate", 60, "/s 1/s"),
    "%": _Unit("share", 1, "percent pct 262688 mdc_dim_percent"),
    "L/L": _Unit("share", 100, "fraction"),
    "Cel": _Unit("temperature", 1, "c °c ?c ℃ degc deg.c degreesc celsius 268192 mdc_dim_degc"),
    "[degF]": _Unit(
        "temperature", 5 / 9, "f °f ?f ℉ degf deg.f degreesf fahrenheit 266560 mdc_dim_fahr"
    ),
    "K": _Unit("temperature", 1, "kelvin"),
    "mm[Hg]": _Unit("pressure", 1, "mmhg mm(hg) torr 266016 mdc_dim_mmhg"),
    "kPa": _Unit("pressure", 7.500616, "265987 mdc_dim_kilo_pascal"),
    "cm[H2O]": _Unit("pressure", 0.735559, "cmh2o 266048 mdc_dim_cm_h2o"),
    "mbar": _Unit("pressure", 0.7500616, "hpa"),
    "kg": _Unit("mass", 1, "kgs kilogram kilograms 263875 mdc_dim_kilo_g"),
    "g": _Unit("mass", 1e-3, "gram grams gm"),
    "mg": _Unit("mass", 1e-6),
    "ug": _Unit("mass", 1e-9),
    "[lb_av]": _Unit("mass", 0.45359237, "lb lbs pound pounds 263904 mdc_dim_lb"),
    "[oz_av]": _Unit("mass", 0.028349523125, "oz ounce ounces"),
    "cm": _Unit("length", 1, "263441 mdc_dim_centi_m"),
    "mm": _Unit("length", 0.1),
    "m": _Unit("length", 100),
    "[in_i]": _Unit("length", 2.54, "in inch inches [in_us] 263520 mdc_dim_inch"),
    "[ft_i]": _Unit("length", 30.48, "ft feet"),
    "mL": _Unit("volume", 1, "cc"),
    "L": _Unit("volume", 1000),
    "L/min": _Unit("flow", 1, "lpm"),
    "mL/min": _Unit("flow", 1e-3),
    "mL/h": _Unit("flow", 1e-3 / 60, "ml/hr"),
    "s": _Unit("time", 1, "sec seconds"),
    "ms": _Unit("time", 1e-3, "msec"),
    "min": _Unit("time", 60, "minutes"),
    "h": _Unit("time", 3600, "hr hours"),
    "g/L": _Unit("mass per volume", 1, "mg/ml"),
    "g/dL": _Unit("mass per volume", 10, "gm/dl"),
    "mg/dL": _Unit("mass per volume", 1e-2, "mg%"),
    "mg/L": _Unit("mass per volume", 1e-3, "ug/ml"),
    "ug/dL": _Unit("mass per volume", 1e-5),
    "ug/L": _Unit("mass per volume", 1e-6),
    "ng/mL": _Unit("mass per volume", 1e-6),
    "ng/dL": _Unit("mass per volume", 1e-8),
    "ng/L": _Unit("mass per volume", 1e-9, "pg/ml"),
    "mmol/L": _Unit("moles per volume", 1),
    "umol/L": _Unit("moles per volume", 1e-3),
    "nmol/L": _Unit("moles per volume", 1e-6),
    "pmol/L": _Unit("moles per volume", 1e-9),
    "meq/L": _Unit("charge per volume", 1),
    "10*9/L": _Unit("cells", 1, "10*3/ul 10*3/mm3 k/ul k/mm3 thou/ul /nl"),
    "10*12/L": _Unit("cells", 1e3, "10*6/ul 10*6/mm3 m/ul /pl"),
    "/uL": _Unit("cells", 1e-3, "/mm3 cells/ul #/ul 10*6/l"),
    "U/L": _Unit("activity", 1, "iu/l [iu]/l units/l"),
    "ukat/L": _Unit("activity", 60),
}
_ZERO_CELSIUS = {"[degF]": 32.0, "K": 273.15}
_USUAL = {s: name for name, unit in _UNITS.items() for s in (name.lower(), *unit.spellings.split())}


class _Analyte(NamedTuple):
    grams_per_mole: float
    charge: int
    names: str  # the words for it, and LOINC codes


_ANALYTES = (
    _Analyte(180.16, 0, "glucose glu gluc 2345-7 2339-0 2340-8 41653-7 14749-6 15074-8 14743-9"),
    _Analyte(113.12, 0, "creatinine creat crea 2160-0 38483-4 14682-9 59826-8"),
    _Analyte(90.08, 1, "lactate lactic lac 2524-7 2518-9 2519-7 32693-4 14118-4 59032-3"),
    _Analyte(584.66, 0, "bilirubin bili 1975-2 1968-7 14631-6 42719-5"),
    _Analyte(28.014, 0, "bun nitrogen 3094-0 6299-2 14937-7"),
    _Analyte(386.65, 0, "cholesterol chol hdl ldl 2093-3 2085-9 2089-1 13457-7 14647-2"),
    _Analyte(885.7, 0, "triglyceride triglycerides 2571-8 14927-8"),
    _Analyte(16_114.5, 0, "hemoglobin haemoglobin hgb hb 718-7 59260-0"),
    _Analyte(168.11, 0, "urate uric 3084-1 14933-6"),
    _Analyte(30.974, 0, "phosphate phosphorus phos 2777-1 14879-1"),
    _Analyte(40.078, 2, "calcium ca 17861-6 2000-8 1994-3"),
    _Analyte(24.305, 2, "magnesium mg 19123-9 2601-3"),
    _Analyte(22.99, 1, "sodium na 2951-2 2947-0"),
    _Analyte(39.098, 1, "potassium k 2823-3 6298-4"),
    _Analyte(35.45, 1, "chloride cl 2075-0 2069-3"),
    _Analyte(61.017, 1, "bicarbonate bicarb hco 1963-8 1959-6 2028-9"),
)


class Conversion(NamedTuple):
    """From one unit to another: a number is multiplied by `scale`, and `shift` is added."""

    scale: float = 1.0
    shift: float = 0.0

    def __call__(self, number: float) -> float:
        """The converted number, to six digits, so that 98.6 °F is exactly 37 °C."""
        return number if self == (1.0, 0.0) else float(f"{number * self.scale + self.shift:.6g}")


@lru_cache(maxsize=1024)
def usual(unit: str) -> str:
    """The usual spelling of a unit. One that is not known stays as it is.

    >>> usual("{beats}/min"), usual("µmol/l"), usual("x10^9/L"), usual("furlong")
    ('/min', 'umol/L', '10*9/L', 'furlong')
    """
    unit = unit[:_LONGEST].encode(errors="replace").decode().strip()
    if unit in ("G/L", "G/l", "mM"):  # whose case matters: giga, and millimolar
        return "mmol/L" if unit == "mM" else unit
    plain = re.sub(r"\{.*?\}|\s", "", unit.lower())
    plain = re.sub(r"^[x×*]?10[\^e*]", "10*", re.sub("[µμ]|mc(?=[gl])", "u", plain))
    return _USUAL.get(plain, unit)


def is_known(unit: str) -> bool:
    """Whether a unit, in its usual spelling, is one of those that can be converted."""
    return unit in _UNITS


def is_standard(unit: str) -> bool:
    """Whether a unit is the most widely used of its quantity, such as Cel, kg or mm[Hg]."""
    return unit in _UNITS and _UNITS[unit].size == 1 and unit != "K"


@lru_cache(maxsize=1024)
def conversion(unit: str, wanted: tuple[str, ...], names: tuple[str, ...]) -> Conversion:
    """How to bring a number into a channel's unit. Raises `Unusable` if that is not known.

    `wanted` are the spellings of the channel's unit, and `names` say what was measured.

    >>> conversion("[degF]", ("Cel",), ())(98.6), conversion("mg/dL", ("mmol/L",), ("Glucose",))(90)
    (37.0, 4.99556)
    """
    if unit in wanted:
        return Conversion()
    target = next(filter(is_known, wanted), "")
    if is_known(unit) and target:
        source_size, target_size = _UNITS[unit].size, _UNITS[target].size
        if _UNITS[unit].quantity != _UNITS[target].quantity:
            source_size, target_size = (_in_moles(one, names) for one in (unit, target))
        if source_size and target_size:
            scale = source_size / target_size
            shift = _ZERO_CELSIUS.get(target, 0.0) - scale * _ZERO_CELSIUS.get(unit, 0.0)
            return Conversion(scale, shift)
    raise Unusable(
        f"its unit {shown(unit)} cannot be converted to the channel's {shown(wanted[0])};"
        " if they are the same, list both under [messages.units]"
    )


def _in_moles(unit: str, names: Sequence[str]) -> float:
    """The mmol/L in a unit of concentration, or 0 if that cannot be told."""
    quantity, size, _ = _UNITS[unit]
    analyte = _analyte(names)
    if quantity == "moles per volume":
        return size
    if analyte and quantity == "mass per volume":
        return 1000 * size / analyte.grams_per_mole
    if analyte and analyte.charge and quantity == "charge per volume":
        return size / analyte.charge
    return 0.0


def _analyte(names: Iterable[str]) -> _Analyte | None:
    """The one substance that a code or a name speaks of. A short word must be the whole name."""
    for name in names:
        said = {name.strip().lower(), *(word for word in words(name) if len(word) > 2)}
        said |= set(words(name)) if len(words(name)) == 1 and name[-1:] in "+3-" else set()
        found = [analyte for analyte in _ANALYTES if not said.isdisjoint(analyte.names.split())]
        if len(found) == 1 and said.isdisjoint(("dehydrogenase", "kinase", "ratio", "glycated")):
            return found[0]
    return None
