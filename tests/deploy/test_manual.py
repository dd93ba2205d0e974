"""Keeps the commands and tables that an engineer pastes from the manual in step with the product."""

import re
import shlex
import tomllib

import pytest
from typer.main import get_command

from docs import reference
from tests.deploy.shipped import DEPLOY, ROOT
from wadc.actuator_bridge.modbus.registers import RegisterMap
from wadc.cli import build_app
from wadc.site import load_site, parse_site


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


def test_the_generated_pages_are_up_to_date():
    for path, text in reference.pages().items():
        assert path.read_text() == text, f"{path.name} is out of date: run `make docs`"


def test_a_key_without_a_description_is_refused(monkeypatch):
    monkeypatch.setattr(RegisterMap.model_fields["sign"], "description", None)
    with pytest.raises(reference.Undescribed, match=r"actuator\.registers\.sign"):
        reference.pages()
