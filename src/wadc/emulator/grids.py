"""A grid to emulate or study, by its built-in name or from a TOPS model in a JSON file."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

from wadc.emulator.builtin import BUILT_IN
from wadc.emulator.consistency import checked_model
from wadc.emulator.dynamics import Dynamics, Topology
from wadc.emulator.linear import LinearModel, linearise
from wadc.emulator.tables import read_model, rows, suggestion
from wadc.estimator.signals.machines import Machine
from wadc.support.errors import BadInput

INTACT = Topology()


class Grid:
    def __init__(self, name: str, model: Any) -> None:
        self.name = name
        with blaming(name):
            self.model = checked_model(model)
            self.dynamics = dynamics = Dynamics(self.model)
        self.names, self.nominal_hz = dynamics.names, dynamics.nominal_hz
        self.stations, self.actuators, self.is_field = dynamics.stations, dynamics.actuators, dynamics.is_field
        self.machines = tuple(
            Machine(
                name=machine,
                rating_mva=float(dynamics.rating_mva[i]),
                rated_kv=float(dynamics.rated_kv[i]),
                inertia_s=float(dynamics.inertia_s[i]),
                damping_pu=max(float(dynamics.damping_pu[i]), 0.0),
                transient_reactance_pu=float(dynamics.transient_reactance_pu[i]),
            )
            for i, machine in enumerate(self.names)
        )
        self._linear: dict[Topology, LinearModel] = {}

    def linearise(self, topology: Topology = INTACT) -> LinearModel:
        """About the steady state that the machines settle to on that network, with their setpoints unchanged."""
        if topology not in self._linear:
            with blaming(self.name):
                self._linear[topology] = linearise(self.dynamics.switched(topology))
        return self._linear[topology]

    def without(self, *lines: str) -> "Grid":
        """The grid with these lines out and its power flow solved again."""
        out = {self.line(line) for line in lines}
        header, *body = self.model["lines"]
        kept = [row for row in body if row[header.index("name")] not in out]
        return Grid(f"{self.name} without {', '.join(sorted(out))}", {**self.model, "lines": [header, *kept]})

    @property
    def lines(self) -> list[str]:
        return [row["name"] for row in rows(self.model.get("lines", []))]

    def machine(self, name: str) -> int:
        return self._find("generator", name, self.names)

    def station(self, name: str) -> int:
        return self._find("PMU", name, self.stations)

    def actuator(self, name: str) -> int:
        return self._find("actuator", name, [each.name for each in self.actuators])

    def _find(self, what: str, name: str, names: Sequence[str]) -> int:
        if name not in names:
            what = "generator" if tuple(names) == self.names else what
            raise BadInput(f"{self.name} has no {what} {name!r}{suggestion(name, names)}")
        return names.index(name)

    @property
    def has_shaft_actuators(self) -> bool:
        """Whether it has a PMU and an actuator at each machine, as in the paper. Any other grid must be probed."""
        return "pmus" not in self.model and "actuators" not in self.model

    @property
    def sensed_reactance_ohm(self) -> list[float]:
        """From each PMU to the voltage whose angle a gateway follows: the rotor's, or on a field grid the bus's own."""
        return (
            [each.reactance_ohm for each in self.machines] if self.has_shaft_actuators else [0.0] * len(self.stations)
        )

    def bus(self, text: str) -> str:
        """A bus by its name or its number: 7 finds B7 or 07."""
        names = [row["name"] for row in rows(self.model["buses"])]
        found = [text] if text in names else [name for name in names if _bus_number(name) == text]
        if len(found) != 1:
            raise BadInput(f"{self.name} has no bus {text!r}{suggestion(text, names)}")
        return found[0]

    def line(self, text: str) -> str:
        """A line by its name, or by its two buses in either order, as in 58-63."""
        if text in self.lines:
            return text
        found = []
        for row in rows(self.model.get("lines", [])):
            for one, other in ((row["from_bus"], row["to_bus"]), (row["to_bus"], row["from_bus"])):
                if text in (f"{one}-{other}", f"{_bus_number(one)}-{_bus_number(other)}"):
                    found.append(row["name"])
        if len(found) > 1:
            raise BadInput(f"{self.name} has several lines {text}: name one of {', '.join(found)}")
        if not found:
            raise BadInput(f"{self.name} has no line {text!r}{suggestion(text, self.lines)}")
        return found[0]


def load_grid(name_or_path: str | Path) -> Grid:
    name = str(name_or_path)
    if name in BUILT_IN:
        return _built_in(name)
    try:
        exists = Path(name).exists()
    except OSError:
        exists = False
    if not exists:
        raise BadInput(f"{name!r} is neither a file nor a built-in grid ({', '.join(BUILT_IN)})")
    with blaming(name):
        model = read_model(Path(name))
    return Grid(name, model)


@cache
def _built_in(name: str) -> Grid:
    return Grid(name, BUILT_IN[name]())


def _bus_number(name: str) -> str:
    return re.sub(r"^\D*0*(?=\d)", "", name)


@contextmanager
def blaming(name: str) -> Iterator[None]:
    """Puts the name of what is at fault before the message of any BadInput."""
    try:
        yield
    except BadInput as error:
        raise BadInput(f"{name}: {error}") from None
