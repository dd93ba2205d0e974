"""Writes the manual's tables of site keys, commands and metrics from the code: `make docs`.

Each page keeps what stands above its marker. tests/deploy/test_manual.py fails when a page is out of date.
"""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any, get_origin

from pydantic import BaseModel, Field, TypeAdapter
from pydantic.fields import FieldInfo
from typer.main import get_command

from wadc.cli import build_app
from wadc.gateway.messages.status import ArchiveStatus, Status
from wadc.gateway.serve.web.metrics import Scrape
from wadc.site import Site
from wadc.site.load import models_in
from wadc.site.wiring import Channel

DOCS = Path(__file__).parent
MARKER = "<!-- `make docs` writes the rest from the code. -->\n"
CHANNEL = "[a channel](#channels)"


class Undescribed(Exception):
    """A key, command or option that the manual could say nothing about."""


def site_keys() -> Iterator[str]:
    yield from _section("Above the first table", Site, "", "")
    yield from _section("Channels", Channel, "", "A `voltage` or `current` is a CHNAM in quotes, or a table of these.")


def _section(title: str, model: type[BaseModel], path: str, about: str) -> Iterator[str]:
    rows, sections = [], []
    for name, field in model.model_fields.items():
        key = field.alias or name
        if not field.description:
            raise Undescribed(f"the site key {path}{key} needs Field(description=...)")
        inner = next(models_in(field.annotation), None)
        if inner in (None, Channel):
            rows.append(f"`{key}` | {_default(field)} | {allowed(field)} | {field.description}")
        else:
            header = f"`[[{path}{key}]]`" if get_origin(field.annotation) is list else f"`[{path}{key}]`"
            sections += _section(header, inner, f"{path}{key}.", field.description + _most_tables(field))
    yield f"{'###' if path.count('.') > 1 else '##'} {title}"
    if about:
        yield about
    yield "\n".join(["key | default | allowed | meaning", "---|---|---|---", *rows])
    yield from sections


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    if field.default is None or field.default == []:
        return ""
    return f"`{json.dumps(field.default, default=str)}`"


def _most_tables(field: FieldInfo) -> str:
    most = next((each.max_length for each in field.metadata if hasattr(each, "max_length")), None)
    return f" There may be up to {most:,}." if most else ""


def allowed(field: FieldInfo) -> str:
    """The values that a key takes, from the constraints that the site file is checked against."""
    constraints = *field.metadata, Field(json_schema_extra=field.json_schema_extra)
    return _values(TypeAdapter(Annotated[field.annotation, *constraints]).json_schema())


def _values(schema: dict[str, Any]) -> str:
    """A JSON schema in words."""
    if "anyOf" in schema:  # the other choice is null, which stands for a key that is left out
        return _values(schema["anyOf"][0] | {key: value for key, value in schema.items() if key != "anyOf"})
    if "enum" in schema:
        return ", ".join(f"`{json.dumps(value)}`" for value in schema["enum"])
    match schema.get("type"):
        case "array":
            return _list(schema)
        case "integer":
            return f"{_bounds(schema)} (integer)"
        case "number":
            return _bounds(schema)
        case "boolean":
            return "`true`, `false`"
        case "string":
            return "a path" if schema.get("format") == "path" else "a string"
    return CHANNEL


def _list(schema: dict[str, Any]) -> str:
    fewest, most, each = schema.get("minItems", 0), schema.get("maxItems"), _values(schema["items"])
    if (fewest, most) == (2, 2):
        return f"[low, high], {each}"
    count = "" if most is None else f"{most} " if fewest == most else f"up to {most} "
    if each == CHANNEL:
        return f"{CHANNEL}, or a list of {count.strip()}"
    return f"a list of {count}strings" if each == "a string" else f"a list of {count}numbers, {each}"


def _bounds(schema: dict[str, Any]) -> str:
    least, above, most = (
        f"{schema[key]:g}" if key in schema else "" for key in ("minimum", "exclusiveMinimum", "maximum")
    )
    if not (least or above):
        raise Undescribed("a number in the site file needs a lower bound")
    if above:
        return f"above {above}, up to {most}" if most else f"above {above}"
    return least if least == most else f"{least} to {most}" if most else f"{least} or more"


def commands() -> Iterator[str]:
    rows = []
    for name, command in get_command(build_app()).commands.items():
        arguments = [each.metavar for each in command.params if each.param_type_name == "argument"]
        options = [each for each in command.params if each.param_type_name == "option"]
        if not (command.help and all(option.help for option in options)):
            raise Undescribed(f"wadc {name} needs a docstring, and each of its options a help")
        usage = [name, *arguments, *(f"{each.opts[0]} {each.metavar or '…'}" for each in options if each.required)]
        optional = " ".join(f"`{each.opts[0]}`" for each in options if not each.required)
        summary = " ".join(command.help.partition("\n\n")[0].split())
        rows.append(f"`{' '.join(usage)}` | {summary} | {optional}".rstrip())
    yield "\n".join(["command | job | options", "---|---|---", *rows])


def metrics() -> Iterator[str]:
    rows = []
    for family in Scrape(Status(0.0, 0.0, "control", archive=ArchiveStatus()), 0.0).collect():
        name = family.name + "_total" * (family.type == "counter")
        labels = ", ".join(f"`{label}`" for label in family._labelnames)  # no sample shows them in an empty status
        rows.append(f"`{name}` | {labels} | {family.documentation}{' A histogram.' * (family.type == 'histogram')}")
    yield "\n".join(["metric | labels | meaning", "---|---|---", *rows])


def pages() -> dict[Path, str]:
    """Each generated page, as it should be."""
    made = {DOCS / "site-file.md": site_keys(), DOCS / "commands.md": commands(), DOCS / "metrics.md": metrics()}
    return {
        path: "\n".join([path.read_text().partition(MARKER)[0] + MARKER, *(f"{block}\n" for block in blocks)])
        for path, blocks in made.items()
    }


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text)
