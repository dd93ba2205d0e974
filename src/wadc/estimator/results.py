"""What the mode meter answers, and the levels at which it raises alarms."""

from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from wadc.estimator.modes import DEFAULT_LIMITS, Limits, Mode, json_number


@dataclass(frozen=True)
class RangeLevels:
    band_hz: tuple[float, float]
    warning_pct: float
    alarm_pct: float


@dataclass(frozen=True)
class AlarmLevels:
    """When to call an operator. These are apart from the `Limits` that the controller aims at."""

    warning_pct: float = 5.0
    alarm_pct: float = 3.0
    hysteresis_pct: float = 1.0  # damping must rise this far past a level to clear it
    warning_ratio: float = 4.0  # band RMS over its ambient level
    alarm_ratio: float = 10.0
    ranges: tuple[RangeLevels, ...] = ()  # for their modes, in place of `warning_pct` and `alarm_pct`

    def at(self, frequency_hz: float) -> "RangeLevels | AlarmLevels":
        """Whose `warning_pct` and `alarm_pct` hold for a mode of this frequency."""
        return next((each for each in self.ranges if each.band_hz[0] <= frequency_hz < each.band_hz[1]), self)


DEFAULT_LEVELS = AlarmLevels()


@dataclass(frozen=True)
class Alarm:
    name: str  # "damping:<mode id>", "forced:<mode id>" or "band:<band>"
    level: str  # "warning" or "alarm"
    text: str
    since_s: float
    until_s: float | None = None  # None while it stands

    @property
    def kind(self) -> str:
        return self.name.partition(":")[0]

    def to_json(self) -> dict[str, Any]:
        return {"kind": self.kind, **asdict(self)}


@dataclass(frozen=True)
class Trace:
    """Evenly spaced values of one signal."""

    start_s: float
    rate_hz: float
    values: tuple[float, ...]


@dataclass(frozen=True)
class Ringdown:
    """The free swing after a disturbance at `start_s`, fitted up to `end_s`."""

    start_s: float
    end_s: float
    channel: str  # where its strongest mode is largest
    modes: tuple[Mode, ...]  # the strongest first
    fit_pct: float  # the share of the swing's energy that the fit explains
    curve: Trace | None = None  # the fit on `channel`, in that channel's unit

    def to_json(self, limits: Limits = DEFAULT_LIMITS) -> dict[str, Any]:
        return {
            "start_s": json_number(self.start_s),
            "end_s": json_number(self.end_s),
            "channel": self.channel,
            "fit_pct": json_number(self.fit_pct),
            "modes": [mode.to_json(limits) for mode in self.modes],
        }


@dataclass(frozen=True)
class EnergyFlow:
    """Dissipating energy flow for the forced oscillation at `frequency_hz`: out of a bus, or else at one terminal."""

    name: str
    frequency_hz: float
    flow_mw_rad_s: float  # at a terminal, positive the way that the current is measured: out of a machine, into a line
    share: float  # of the largest flow's size
    lines: dict[str, float] = field(default_factory=dict)  # of a bus: what leaves it by each metered line

    def to_json(self) -> dict[str, Any]:
        return asdict(self)


@dataclass(frozen=True)
class Estimate:
    """Modes by rising frequency. With too little data `ready` is false, and `reason` says what is lacking."""

    modes: tuple[Mode, ...] = ()
    ready: bool = False
    reason: str = ""
    time_s: float = 0.0  # the end of the data
    used_s: float = 0.0  # how much good data it rests on
    channels: tuple[str, ...] = ()  # those that it rests on
    order: int = 0  # of the model that the data chose
    source_ranking: tuple[EnergyFlow, ...] = ()  # for each forced oscillation in turn, the likeliest source first


@dataclass(frozen=True)
class Analysis(Estimate):
    """An estimate for a whole recording, with its events and the signals that were derived from it."""

    ringdowns: tuple[Ringdown, ...] = ()
    alarms: tuple[Alarm, ...] = ()
    signals: np.ndarray = field(default_factory=lambda: np.empty((0, 0)), compare=False)  # [samples, names]
    names: tuple[str, ...] = ()
    units: tuple[str, ...] = ()
    rate_hz: float = 0.0  # of `signals`, which may be below the recording's
    start_s: float = 0.0  # of `signals`
    spikes: dict[str, int] = field(default_factory=dict)  # samples left out, by name
