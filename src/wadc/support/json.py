"""Values as JSON can hold them."""

import math
from typing import Any


def plain(value: Any) -> Any:
    """What JSON can hold: null for NaN and infinity, lists for arrays, text for anything strange."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | set | frozenset):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int) else str(value)
