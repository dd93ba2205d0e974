"""Keeps the manual in step with the product: its commands, tables, links and generated pages."""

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
from wadc.site.schema import Control

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
FENCED = re.compile(r"^```(\w*)\n(.*?)^```$", re.DOTALL | re.MULTILINE)


def prose(page):
    return FENCED.sub("", page.read_text())


def links(page):
    """Each local link's file and anchor."""
    targets = (target.partition("#") for target in re.findall(r"\]\((?!https?:)([^)]*)\)", prose(page)))
    return [((page.parent / name).resolve() if name else page, anchor) for name, _, anchor in targets]


def anchors(page):
    headings = re.findall(r"^#+ (.*)$", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_command_parses():
    scripts = [text for page in PAGES for kind, text in FENCED.findall(page.read_text()) if kind == "sh"]
    lines = re.findall(r"^wadc (.*)$", "".join(scripts).replace("\\\n", ""), re.MULTILINE)
    commands = get_command(build_app()).commands
    assert len(lines) > 40
    for line in lines:
        command, *arguments = shlex.split(line.partition(" | ")[0], comments=True)
        if "--help" not in arguments:
            commands[command].make_context(command, arguments)


def test_every_link_leads_somewhere():
    broken = [
        f"{page.name}: {file.name}#{anchor}"
        for page in PAGES
        for file, anchor in links(page)
        if not file.exists() or (anchor and anchor not in anchors(file))
    ]
    assert broken == []


def test_the_readme_leads_to_every_page():
    assert set(PAGES[1:]) - {file for file, _ in links(PAGES[0])} == set()


def test_every_source_file_that_the_architecture_names_exists():
    names = re.findall(r"`(\w+/[\w/]+\.py)`", (ROOT / "docs/architecture.md").read_text())
    assert names and [name for name in names if not (ROOT / "src/wadc" / name).exists()] == []


def test_the_tables_of_the_commissioning_guide_are_those_of_the_shipped_site():
    guide = (ROOT / "docs/commissioning.md").read_text()
    tables = tomllib.loads("".join(re.findall(r"<<'END'\n(.*?)^END$", guide, re.DOTALL | re.MULTILINE)))
    shipped = load_site(DEPLOY / "sites/field.toml")
    pasted = parse_site({"source": [{"name": "pdc", "url": "tcp://127.0.0.1:4712", "idcode": 1}], **tables})
    assert (pasted.control, pasted.actuators) == (shipped.control, shipped.actuators)


def test_the_generated_pages_are_up_to_date():
    for path, text in reference.pages().items():
        assert path.read_text() == text, f"{path.name} is out of date: run `make docs`"


@pytest.mark.parametrize(
    ("table", "key", "words"),
    [
        (Control, "min_damping_pct", "1 to 50"),
        (Control, "sigma", "above 0, up to 20"),
        (Control, "max_generators", "1 or more (integer)"),
        (Control, "band_hz", "[low, high], 0.05 to 2.5"),
        (RegisterMap, "readback_sign", "`1`, `-1`"),
        (RegisterMap, "available_values", "a list of up to 32 numbers, 0 to 65535 (integer)"),
    ],
)
def test_a_key_s_range_is_that_of_its_constraints(table, key, words):
    assert reference.allowed(table.model_fields[key]) == words


def test_a_key_without_a_description_is_refused(monkeypatch):
    monkeypatch.setattr(RegisterMap.model_fields["sign"], "description", None)
    with pytest.raises(reference.Undescribed, match=r"actuator\.registers\.sign"):
        reference.pages()
