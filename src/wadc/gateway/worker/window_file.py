"""The file that keeps the worker's windows and its design over a restart."""

import ast
import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from wadc.gateway.state.arrays import MAX_BYTES, load_arrays, save_arrays
from wadc.gateway.worker.terms import terms_of
from wadc.support.checkpoint import Arrays
from wadc.support.stored import Document, Format


def _terms_as_json(window: Document) -> Document:
    """Version 1 may hold a design's terms as the text of Python objects, with the same values in the same order."""

    def values(node: ast.expr) -> Any:
        match node:
            case ast.Call(keywords=keywords):
                return [values(keyword.value) for keyword in keywords]
            case ast.List(parts) | ast.Tuple(parts):
                return [values(part) for part in parts]
        return math.inf if isinstance(node, ast.Name) else ast.literal_eval(node)

    arrays = dict(window["arrays"])
    if "machines.terms" in arrays and not (text := arrays["machines.terms"].item()).startswith("{"):
        arrays["machines.terms"] = np.array(json.dumps(terms_of(*values(ast.parse(text, mode="eval").body))))
    return window | {"arrays": arrays}


FORMAT = Format("wadc-arrays", migrations=(_terms_as_json,))


def save_window(path: Path, snapshot: Arrays, max_bytes: int = MAX_BYTES) -> None:
    """Blocks. Raises OSError, and then leaves the file that was there as it was."""
    save_arrays(path, snapshot, FORMAT, max_bytes=max_bytes)


def load_window(path: Path) -> Arrays:
    """Raises BadInput for a file that is absent, damaged or from a later release."""
    return load_arrays(path, FORMAT)["arrays"]
