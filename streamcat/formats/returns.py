"""Returns, which a shop records like purchases but with a negative quantity."""

from collections.abc import Mapping
from typing import Any

from streamcat.values.items import as_list
from streamcat.values.numbers import as_number
from streamcat.values.plain import Unusable

QUANTITY_COLUMNS = ("quantity", "qty")  # that are looked at without a setting
RETURNS_PASSED = "passed over {} returns, which have a negative quantity"


def without_returns(baskets: Mapping[str, Any], quantity: Any) -> dict[str, Any] | None:
    """One record's baskets less what was returned, or None if all of it was.

    The quantity is one number for the record, or a list with one for each item.

    >>> without_returns({"item": ["tea", "mug"]}, [2, -1]), without_returns({"item": "mug"}, -1)
    ({'item': ['tea']}, None)
    """
    quantities = as_list(quantity)
    returned = [_is_negative(one) for one in ([quantity] if quantities is None else quantities)]
    if returned and all(returned):
        return None
    bought = dict(baskets)
    for name, basket in baskets.items():
        if len(items := as_list(basket) or ()) == len(returned) > 1:
            bought[name] = [item for item, back in zip(items, returned, strict=True) if not back]
    return bought


def _is_negative(quantity: Any) -> bool:
    try:
        return as_number(quantity, whole=True) < 0
    except Unusable:
        return str(quantity).startswith("-")
