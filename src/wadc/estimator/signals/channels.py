"""What the channels are, and how a swing on them is told in a `Mode`."""

import math
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from wadc.estimator.signals.machines import Machine
from wadc.support.errors import BadInput

MAX_IN_SHAPE = 128  # the largest channels; a fleet of thousands would make every status page megabytes long
SPEED_PREFERENCE = 10.0


class Channels:
    """Speeds, whether given in rad/s or in Hz, are handled in rad/s and reported in Hz."""

    def __init__(self, names: Sequence[str], units: Sequence[str] | None, machines: Sequence[Machine] | None) -> None:
        self.names = tuple(names)
        if not self.names:
            raise BadInput("names: there are no channels")
        if len(set(self.names)) < len(self.names):
            raise BadInput(f"names: {Counter(self.names).most_common(1)[0][0]!r} is there twice")
        if units is not None and len(units) != len(self.names):
            raise BadInput(f"units: {len(units)} for {len(self.names)} channels")
        by_name = {machine.name: machine for machine in machines or ()}
        if strangers := by_name.keys() - set(self.names):
            raise BadInput(f"machines: no channel is named {min(strangers)!r}")
        self.machines = {k: by_name[name] for k, name in enumerate(self.names) if name in by_name}
        given = [unit or ("rad/s" if k in self.machines else "") for k, unit in enumerate(units or [""] * len(names))]
        self._in_hertz = np.array([unit.lower() == "hz" for unit in given])
        self.is_speed = self._in_hertz | np.array([unit.lower() == "rad/s" for unit in given])
        if others := [k for k in self.machines if not self.is_speed[k]]:
            raise BadInput(f"units: machine {self.names[others[0]]!r} must be in rad/s or Hz, not {given[others[0]]!r}")
        self.units = tuple("Hz" if speed else unit for speed, unit in zip(self.is_speed, given, strict=True))
        self._unit_array = np.array(self.units)
        self.to_reported = np.where(self.is_speed, 1 / math.tau, 1.0)
        self._stored_mws = np.zeros(len(self.names))
        for k, machine in self.machines.items():
            self._stored_mws[k] = machine.inertia_s * machine.rating_mva

    def __len__(self) -> int:
        return len(self.names)

    def to_working(self, signals: np.ndarray, nominal_hz: float | None) -> np.ndarray:
        """A frequency may be given as it is, or as its deviation from nominal."""
        if not self._in_hertz.any():
            return signals
        working, hertz = signals.copy(), signals[:, self._in_hertz]
        for nominal in (nominal_hz or 50.0, 50.0, 60.0):
            hertz = np.where(abs(hertz - nominal) < 5, hertz - nominal, hertz)
        working[:, self._in_hertz] = math.tau * hertz
        return working

    def describe(self, swing: np.ndarray, spread: np.ndarray) -> dict[str, Any]:
        """`Mode`'s fields from each channel's complex rms `swing`, and the rms `spread` of all that it shows.

        A shape compares like with like, so it is given on the channels of one unit: speeds, if they show the swing.
        """
        swing = np.nan_to_num(swing)
        clarity = np.divide(abs(swing), spread, out=np.zeros(len(self)), where=spread > 0)
        if self.is_speed.sum() > 1:
            clarity[self.is_speed] *= SPEED_PREFERENCE
        unit = self.units[int(np.argmax(clarity))]
        alike = np.flatnonzero((self._unit_array == unit) & (swing != 0))
        if not len(alike):
            return {}
        shown = np.sort(alike[np.argsort(-abs(swing[alike]))[:MAX_IN_SHAPE]])
        largest = shown[np.argmax(abs(swing[shown]))]
        shape, names = swing[shown] / swing[largest], [self.names[k] for k in shown]
        energy = abs(shape) ** 2 * (self._stored_mws[shown] if self._stored_mws[shown].any() else 1.0)
        return {
            "amplitude": float(abs(swing[largest]) * self.to_reported[largest]),
            "unit": unit,
            "channel": self.names[largest],
            "shape": dict(zip(names, shape.astype(complex).tolist(), strict=True)),
            "participation": dict(zip(names, (energy / energy.sum()).tolist(), strict=True)),
        }


def move_together(speeds: np.ndarray) -> bool:
    """Whether complex swings of several speeds are mostly the common frequency's, with none against the others."""
    return bool(len(speeds) > 1 and abs(speeds.mean()) ** 2 > 0.8 * np.mean(abs(speeds) ** 2))


def carry_over(stored: np.ndarray, then: Sequence[Hashable], now: Sequence[Hashable], blank: float) -> np.ndarray:
    """Rearranges stored channels for another list, so that a window outlasts a change of stations.

    The last axis of `stored` runs over `then`, and the result's over `now`. A new channel is `blank`.
    """
    if stored.shape[-1] != len(then):
        raise ValueError(f"it names {len(then)} channels and holds {stored.shape[-1]}")
    places = {channel: k for k, channel in enumerate(then)}
    padded = np.concatenate([stored, np.full((*stored.shape[:-1], 1), blank, stored.dtype)], axis=-1)
    return padded[..., [places.get(channel, -1) for channel in now]]
