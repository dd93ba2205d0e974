"""Keeps the commands and tables that an engineer pastes from the manual in step with the product."""

import re
import shlex
import tomllib

import pytest
from typer.main import get_command

from tests.deploy.shipped import DEPLOY, ROOT
from wadc.cli import build_app
from wadc.site import Site, load_site, parse_site


@pytest.mark.parametrize("name", ["commissioning", "deploy", "runbook"])
def test_every_command_parses(name):
    text = (ROOT / f"docs/{name}.md").read_text()
    lines = re.findall(r"^wadc (.*)$", text, re.MULTILINE)
    assert lines
    commands = get_command(build_app()).commands
    for command, *arguments in map(shlex.split, lines):
        commands[command].make_context(command, arguments)


def test_the_tables_of_the_commissioning_guide_are_those_of_the_shipped_site():
    guide = (ROOT / "docs/commissioning.md").read_text()
    tables = tomllib.loads("".join(re.findall(r"<<'END'\n(.*?)^END$", guide, re.DOTALL | re.MULTILINE)))
    shipped = load_site(DEPLOY / "sites/control.toml")
    pasted = parse_site({"source": [{"name": "pdc", "url": "tcp://127.0.0.1:4712", "idcode": 1}], **tables})
    assert (pasted.generators, pasted.actuators) == (shipped.generators, shipped.actuators)


def test_every_site_key_is_in_the_reference():
    text = (ROOT / "docs/site-file.md").read_text() + (ROOT / "docs/actuators.md").read_text()
    keys = {key for table in Site.model_json_schema()["$defs"].values() for key in table["properties"]}
    assert len(keys) > 80 and not {key for key in keys if not re.search(rf"`{key}`|\b{key} = ", text)}
