"""Reads a site file, and words its faults for the person who typed it."""

import hashlib
from collections.abc import Iterator
from difflib import get_close_matches
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from wadc.site.schema import VERSION, Site
from wadc.support.errors import BadInput
from wadc.support.toml import read_toml

MAX_FAULTS = 20
WORDING = {
    "list_type": "must be a list, in [ ]",
    "model_type": "must be a table",
    "float_type": "must be a number, with a decimal point and without quotes or a unit",
    "int_type": "must be a whole number, without quotes",
    "bool_type": "must be true or false, without quotes",
    "string_type": "must be text, in quotes",
    "string_too_short": "must not be empty",
    "path_type": "must be a path, in quotes",
}


def load_site(path: Path) -> Site:
    return read_site(path)[0]


def read_site(path: Path) -> tuple[Site, str]:
    """Also the SHA-256 of the bytes that it was read from."""
    tables, raw = read_toml(path)
    return parse_site(tables, Path(path)), hashlib.sha256(raw).hexdigest()


def parse_site(tables: dict[str, Any], path: Path = Path("site.toml")) -> Site:
    """Paths in `tables` are relative to the folder of `path`."""
    if isinstance(version := tables.get("version"), int) and version > VERSION:
        raise BadInput(f"{path}: version = {version} is from a later wadc; this one reads up to {VERSION}")
    try:
        return Site.model_validate(tables, context={"folder": path.absolute().parent})
    except ValidationError as error:
        # An unknown key comes first: it is often why another one is missing.
        faults = sorted(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        lines = [f"{path}: {_describe(fault, tables)}" for fault in faults[:MAX_FAULTS]]
        more = [f"and {len(faults) - MAX_FAULTS} more"] if len(faults) > MAX_FAULTS else []
        raise BadInput("\n".join(lines + more)) from None


def _describe(fault: ErrorDetails, tables: dict[str, Any]) -> str:
    location, kind = fault["loc"], fault["type"]
    where = _where(location, tables)
    if kind == "extra_forbidden":
        return f"{where}: unknown key{_suggestion(location)}"
    if kind == "missing":
        return f"{where}: is missing"
    if kind == "list_type" and len(location) == 1:
        return f"[{location[0]}]: needs double brackets, [[{location[0]}]]"
    message = WORDING.get(kind) or fault["msg"].removeprefix("Value error, ").replace("Input should", "must")
    value = fault["input"]
    shown = "" if isinstance(value, dict) else f" = {value!r:.80}"
    return f"{where}{shown}: {message}" if where else message


def _where(location: tuple[int | str, ...], tables: dict[str, Any]) -> str:
    if not location:
        return ""
    head, *rest = location
    keys = ".".join(part if part.isprintable() else repr(part) for part in rest if isinstance(part, str))
    if rest and isinstance(rest[0], int):
        table = tables[str(head)][rest[0]]
        name = table.get("name", table.get("generator")) if isinstance(table, dict) else None
        return f"[[{head}]] {rest[0] + 1}{f' ({name!r:.40})' if name else ''} {keys}".rstrip()
    if rest:
        return f"[{head}] {keys}"
    return f"[[{head}]]" if head == "source" else str(head) if str(head).isprintable() else repr(head)


def models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from models_in(argument)


def _keys(model: type[BaseModel]) -> dict[str, Any]:
    return {field.alias or name: field.annotation for name, field in model.model_fields.items()}


def _suggestion(location: tuple[int | str, ...]) -> str:
    *parents, key = (part for part in location if isinstance(part, str))
    model: type[BaseModel] = Site
    for parent in parents:
        model = next(models_in(_keys(model)[parent]))
    homes = [name for name, kind in _keys(Site).items() for table in models_in(kind) if key in _keys(table)]
    nearest = get_close_matches(key.lower().replace("-", "_"), _keys(model), 1, 0.6)
    if homes and not (nearest and len(homes) > 1):
        return f"; it belongs in the `{homes[0]}` table"
    return f"; did you mean `{nearest[0]}`?" if nearest else f"; the keys here are {', '.join(_keys(model))}"
