"""A second client on the emulator's PMU stream, for the ringdowns."""

from collections import deque

import numpy as np

from wadc.c37118 import Client, Layout
from wadc.emulator.fleet import Fleet
from wadc.estimator.events.ringdown import fit_ringdown
from wadc.estimator.modes import Mode
from wadc.estimator.signals.machines import angle_speed_rad_s, rotor_angle_rad

KEPT_S = 30


class Tap:
    def __init__(self, fleet: Fleet, host: str) -> None:
        (stream,) = fleet.pmus.streams
        self.client = Client(f"tcp://{host}:{stream.server.port}", stream.idcode, self)
        self._grid = grid = fleet.grid
        stored_mws = [machine.inertia_s * machine.rating_mva for machine in grid.machines]
        self._weights = stored_mws if grid.has_shaft_actuators else None
        self._frames: deque[bytes] = deque(maxlen=round(KEPT_S * fleet.plant.rate_hz))

    def on_config(self, layout: Layout) -> None:
        self._layout = layout

    def on_data(self, frame: bytes, arrival_s: float) -> None:
        self._frames.append(frame)

    def on_drop(self, reason: str) -> None:
        self._frames.clear()

    def on_link(self, up: bool, detail: str) -> None:
        self._frames.clear()

    def ringdown(self, start_s: float, end_s: float) -> tuple[Mode, ...]:
        """The modes of the stations' swing about their centre. Empty if the stream had a gap."""
        rate_hz = self._layout.config.rate_hz
        frames = [frame for frame in map(self._layout.decode, list(self._frames)) if start_s <= frame.time_s < end_s]
        if len(frames) < (end_s - start_s) * rate_hz - 2:
            return ()
        values = np.array([frame.values for frame in frames])
        places = np.array([station.phasors for station in self._layout.stations]).T
        volts, amperes = (values[:, at] * np.exp(1j * values[:, at + 1]) for at in places)
        angles_rad = rotor_angle_rad(volts, amperes, self._grid.sensed_reactance_ohm)
        speed_rad_s = angle_speed_rad_s(angles_rad, rate_hz)[1:]
        swing_rad_s = speed_rad_s - np.average(speed_rad_s, axis=1, weights=self._weights)[:, None]
        return fit_ringdown(swing_rad_s, rate_hz, self._grid.stations)
