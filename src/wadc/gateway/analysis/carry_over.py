"""A mode meter's snapshot, rearranged for another list of channels, so that a window outlasts a change of stations."""

import json
from collections.abc import Sequence

import numpy as np

from wadc.support.checkpoint import Arrays


def stored_names(snapshot: Arrays) -> list[str]:
    return list(json.loads(snapshot["notes"].tobytes())["names"])


def carry_over(snapshot: Arrays, names: Sequence[str], columns: Sequence[int | None]) -> Arrays:
    """Channel k of `names` takes the past of the snapshot's channel `columns[k]`, or has none."""
    new = [k for k, column in enumerate(columns) if column is not None]
    old = [column for column in columns if column is not None]

    def moved(array: np.ndarray, blank: float) -> np.ndarray:
        result = np.full((*array.shape[:-1], len(names)), blank, array.dtype)
        result[..., new] = array[..., old]
        return result

    notes = json.loads(snapshot["notes"].tobytes()) | {"names": list(names)}
    return snapshot | {
        "notes": np.frombuffer(json.dumps(notes).encode(), np.uint8),
        "samples": moved(snapshot["samples"], np.nan),
        "bands": moved(snapshot["bands"], 0.0),
    }
