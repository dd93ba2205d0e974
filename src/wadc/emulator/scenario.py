"""A plant together with the events that are yet to happen to it. It has no sockets and no clock."""

from collections import deque
from collections.abc import Iterable

import numpy as np

from wadc.emulator.dynamics import Topology
from wadc.emulator.events import Contingency, insert
from wadc.emulator.plants import Frame, LinearPlant, NonlinearPlant, Plant
from wadc.support.errors import JobFailed


class Scenario:
    """Times count from its making. The fast linear plant serves until the network first changes."""

    def __init__(self, plant: LinearPlant, events: Iterable[Contingency], nonlinear: bool = False) -> None:
        self.plant: Plant = NonlinearPlant.continuing(plant) if nonlinear else plant
        self.pmus_out = np.zeros(len(plant.grid.stations), bool)
        self._pending, self._topology, self._first_step = deque(events), Topology(), plant.steps

    @property
    def elapsed_s(self) -> float:
        return (self.plant.steps - self._first_step) / self.plant.rate_hz

    def add(self, text: str) -> list[Contingency]:
        """Makes the event KIND[:DETAIL] happen in the next frame, and returns its steps. Raises BadInput."""
        added, pending = insert(text, self.elapsed_s, self._pending, self._topology, self.plant.grid)
        self._pending = deque(pending)
        return added

    def take_due(self) -> list[Contingency]:
        """Applies the events of the coming frame to the plant and the PMUs, and returns them."""
        due, frame_ends_s = [], (self.plant.steps - self._first_step + 1) / self.plant.rate_hz
        while self._pending and self._pending[0].time_s < frame_ends_s:
            due.append(event := self._pending.popleft())
            if event.topology:
                self._switch(event.topology, event.time_s)
            elif event.kind == "kick":
                self.plant.kick(hertz=event.size)
            elif event.kind in ("pmu-out", "pmu-in"):
                self.pmus_out[self.plant.grid.station(event.target)] = event.kind == "pmu-out"
        return due

    def step(self, setpoints: np.ndarray | None = None) -> Frame:
        """Raises JobFailed if the machines fall out of step."""
        frame = self.plant.step(setpoints)
        if not self.plant.in_step:
            raise JobFailed(f"the machines of {self.plant.grid.name} fell out of step after {self.elapsed_s:.1f} s")
        return frame

    def _switch(self, topology: Topology, time_s: float) -> None:
        if isinstance(self.plant, LinearPlant):
            self.plant = NonlinearPlant.continuing(self.plant)
        assert isinstance(self.plant, NonlinearPlant)
        self.plant.switch(topology, self._first_step / self.plant.rate_hz + time_s)
        self._topology = topology
