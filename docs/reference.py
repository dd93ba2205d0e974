"""Writes the manual's tables of site keys and of commands from the code: `make docs`.

Each page keeps what stands above its marker. tests/deploy/test_manual.py fails when a page is out of date.
"""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo
from typer.main import get_command

from wadc.cli import build_app
from wadc.site import Site
from wadc.site.load import models_in
from wadc.site.wiring import Channel

DOCS = Path(__file__).parent
MARKER = "<!-- `make docs` writes the rest from the code. -->\n"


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
            rows.append(f"`{key}` | {_default(field)}{_choices(field)} | {field.description}")
        else:
            header = f"`[[{path}{key}]]`" if get_origin(field.annotation) is list else f"`[{path}{key}]`"
            sections += _section(header, inner, f"{path}{key}.", field.description)
    yield f"{'###' if path.count('.') > 1 else '##'} {title}"
    if about:
        yield about
    yield "\n".join(["key | default | meaning", "---|---|---", *rows])
    yield from sections


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    if field.default is None or field.default == []:
        return ""
    return f"`{json.dumps(field.default, default=str)}`"


def _choices(field: FieldInfo) -> str:
    others = [f"`{json.dumps(value)}`" for value in _literals(field.annotation) if value != field.default]
    return f" ({', '.join(others)})" if others else ""


def _literals(annotation: Any) -> Iterator[Any]:
    for argument in get_args(annotation):
        yield from [argument] if get_origin(annotation) is Literal else _literals(argument)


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


def pages() -> dict[Path, str]:
    """Each generated page, as it should be."""
    made = {DOCS / "site-file.md": site_keys(), DOCS / "commands.md": commands()}
    return {
        path: "\n".join([path.read_text().partition(MARKER)[0] + MARKER, *(f"{block}\n" for block in blocks)])
        for path, blocks in made.items()
    }


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text)
