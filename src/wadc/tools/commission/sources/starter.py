"""A first site file, from a device's configuration."""

import json
import os
import re
import sys
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from wadc.c37118.config import Config, Phasor, Station
from wadc.gateway.intake.traits import POSITIVE_SEQUENCE
from wadc.site.tls import Tls
from wadc.support.errors import BadInput, JobFailed

PHASE_A = re.compile(r"(?<=[VI_ .:-])A")
NAMEPLATE = {
    "rating_mva": "the machine's rating",
    "rated_kv": "line to line",
    "inertia_s": "H, on rating_mva",
    "transient_reactance_pu": "x'd, on rating_mva",
}
OPENING = """\
# As it is, this file monitors every station of the source: `wadc run` it.
# For control from PMUs on buses, fill in an [[actuator]] and change the mode; `wadc identify` measures the rest.
# To choose what is monitored, or to control from machine data, fill in [[signal]] or [[generator]] tables.
# Their channels are guessed from the names: confirm them with `wadc check --live`.
version = 1

[gateway]
mode = "monitor"
listen = "127.0.0.1:9118"
state_dir = "state"

[archive]
dir = "archive"
"""
ACTUATOR = """
# [[actuator]]  # its input must add to the plant's schedule
# name = "BATTERY"
# url = "modbus://192.0.2.20:502"
# limit_mw = 0  # or limit_mvar, or limit_pu"""


@dataclass(frozen=True)
class Target:
    """How a device is reached: the keys of its [[source]] table."""

    url: str
    idcode: int
    config_file: Path | None = None
    interface: str | None = None
    senders: tuple[str, ...] = ()
    listen_only: bool = False
    tls: Tls | None = None


def refuse_to_replace(*paths: Path | None) -> None:
    named = [path for path in paths if path]
    for path in named:
        if os.path.lexists(path):
            raise BadInput(f"{path}: exists already; remove it, or choose another name")
        if not os.path.isdir(path.parent):
            raise BadInput(f"{path}: there is no folder {path.parent}")
    if len({path.resolve() for path in named}) < len(named):
        raise BadInput(f"{named[0]}: is named for two different outputs")


def save(path: Path, content: bytes) -> None:
    try:
        with open(path, "xb") as file:
            file.write(content)
    except OSError as error:
        raise JobFailed(f"{path}: {error.strerror}") from None
    print(f"Wrote {path}", file=sys.stderr)


def starter_site(target: Target, config: Config, path: Path, config_file: Path | None) -> str:
    source = {
        "name": f"stream-{target.idcode}",
        "url": target.url,
        "idcode": target.idcode,
        "config_file": config_file and os.path.relpath(config_file, path.parent),
        "interface": target.interface,
        "senders": list(target.senders) or None,
        "listen_only": target.listen_only or None,
    }
    lines = [OPENING, "[[source]]", *(f"{key} = {_toml(value)}" for key, value in source.items() if value is not None)]
    if target.tls:
        lines += ["", "[tls]", *(f"{key} = {_toml(os.path.relpath(file, path.parent))}" for key, file in target.tls)]
    lines.append(ACTUATOR)
    repeats = Counter(station.name for station in config.stations)
    for station in config.stations:
        lines += ["", *(f"# {line}".rstrip() for line in _station_tables(station, repeats[station.name] > 1))]
    return "\n".join(lines) + "\n"


def _toml(value: object) -> str:
    """JSON's strings, numbers and lists are TOML's too. A device's control characters are spelt out."""
    return "".join(c if c.isprintable() else f"\\U{ord(c):08x}" for c in json.dumps(value, ensure_ascii=False))


def _station_tables(station: Station, name_repeats: bool) -> list[str]:
    label = f"{station.name} {station.idcode}" if name_repeats else station.name
    place = [f"station = {_toml(station.name)}", *([f"station_idcode = {station.idcode}"] if name_repeats else [])]
    voltages, currents = ([p for p in station.phasors if p.is_current == wanted] for wanted in (False, True))
    lines = [
        f"# Station {_toml(station.name)}, IDCODE {station.idcode}: voltages {_toml([p.name for p in voltages])}, "
        f"currents {_toml([p.name for p in currents])}",
        "[[signal]]",
        f"name = {_toml(f'{label} frequency')}",
        'kind = "frequency"',
        *place,
    ]
    if voltages and currents:
        lines += ["", "[[generator]]", f"name = {_toml(label)}", *place]
        lines += [f"voltage = {_guess_channel(voltages)}", f"current = {_guess_channel(currents)}"]
        lines += [f"{key} = 0  # {meaning}" for key, meaning in NAMEPLATE.items()]
    return lines


def _guess_channel(phasors: list[Phasor]) -> str:
    """Positive sequence if one seems to be there, else three phases, else the first."""
    names = [phasor.name for phasor in phasors]
    for phasor in phasors:
        if phasor.component == "positive" or (not phasor.component and POSITIVE_SEQUENCE.search(phasor.name)):
            return _toml(phasor.name)
    by_component = {phasor.component: phasor.name for phasor in reversed(phasors)}
    triples = [[by_component.get(phase) for phase in "ABC"]]
    triples += [
        [f"{n[: a.start()]}{phase}{n[a.end() :]}" for phase in "ABC"] for n in names for a in PHASE_A.finditer(n)
    ]
    for triple in triples:
        if set(triple) <= set(names):
            return f"{{ phases = {_toml(triple)} }}"
    return _toml(names[0])
