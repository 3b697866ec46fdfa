"""The types of Arrow and pandas that stand for something else, brought down to simple ones."""

import json
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamcat.errors import InputError
from streamcat.formats import arrays
from streamcat.formats.cells import Spell

_NAME, _DETAILS = b"ARROW:extension:name", b"ARROW:extension:metadata"
_OF_PANDAS = (b"pandas.period", b"pandas.interval")
_TEXT = (pa.string(), pa.large_string(), pa.string_view())


def is_of_pandas(field: pa.Field) -> bool:
    """Whether a field stores periods or intervals that Arrow does not know to be such."""
    return (field.metadata or {}).get(_NAME) in _OF_PANDAS


def simplified(column: pa.Array, spell: Spell, field: pa.Field | None = None) -> pa.Array:
    """The column without its encoding or extension. Objects become text by `spell`."""
    kind = column.type
    if pa.types.is_dictionary(kind):
        values = simplified(column.dictionary, spell)
        if values.type in _TEXT:
            return pa.DictionaryArray.from_arrays(column.indices, values, safe=False)
        return values.take(column.indices)
    if pa.types.is_run_end_encoded(kind):
        return simplified(pc.run_end_decode(column), spell)
    if field is not None and is_of_pandas(field):
        return _from_pandas(column, field.metadata[_DETAILS], spell)
    if not isinstance(kind, pa.BaseExtensionType):
        return column
    if kind.extension_name.encode() in _OF_PANDAS:
        return _from_pandas(column.storage, kind.__arrow_ext_serialize__(), spell)
    if pa.types.is_nested(kind.storage_type):
        raise InputError(f"it holds {kind.extension_name} instead of single values")
    return arrays.strings([spell(value) for value in column.to_pylist()])


def is_number_type(kind: pa.DataType) -> bool:
    """Whether a column of this type needs no parsing."""
    return pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)


def to_floats(column: pa.Array) -> arrays.Floats:
    """A column of a number type, NaN where null. A float32 of 36.1 is 36.1."""
    kind = column.type
    if pa.types.is_decimal(kind):  # Arrow's own cast does not give the nearest float
        return arrays.to_floats(column.cast(pa.string()))
    if pa.types.is_float16(kind):
        narrow = arrays.to_numpy(column, np.float16, np.nan)
        kinds, which = np.unique(narrow, return_inverse=True)
        return np.where(kinds == np.floor(kinds), kinds, kinds.astype(str).astype(float))[which]
    numbers = arrays.to_floats(column)
    if pa.types.is_float32(kind):
        values, codes = arrays.distinct(column)
        shortest = np.append(arrays.to_floats(values.cast(pa.string())), np.nan)[codes]
        return np.where(numbers == np.floor(numbers), numbers, shortest)
    return numbers


def _from_pandas(storage: pa.Array, details: bytes, spell: Spell) -> pa.Array:
    try:
        import pandas as pd
    except ImportError:
        raise InputError("it holds periods or intervals of pandas; install pandas") from None
    known = json.loads(details)

    def restore(item: Any) -> Any:
        if "freq" in known:
            return pd.Period(ordinal=item, freq=known["freq"])
        if item["left"] is None:
            return None
        ends = (pd.Series([end]).iloc[0] for end in (item["left"], item["right"]))
        return pd.Interval(*ends, closed=known["closed"])

    items = storage.to_pylist()
    texts = {repr(item): item for item in items if item is not None}
    spelled = {key: spell(restore(item)) for key, item in texts.items()}
    return arrays.strings([spelled.get(repr(item)) for item in items])
