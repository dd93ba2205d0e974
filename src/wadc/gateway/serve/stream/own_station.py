"""The gateway's own values as a station of the stream. Modes, codes and flags are those of the SCADA points."""

import math
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from wadc.c37118 import Analog, Digital, Station
from wadc.gateway.messages.status import Status
from wadc.gateway.serve.scada import points

FLAG_NAMES = (  # of `points.FLAGS`; a stream whose frame path hangs just stops, so it is never stale
    *("ESTIMATE VALID", "ARMED", "LOOP CLOSED", "TRIPPED", "WARNING", "ALARM", "", "NO DATA", "UNACKNOWLEDGED"),
    *("SHELVED", "CANNOT ARM", "RECORD FAILING", "SHADOW MODE"),
)
MODE_NAMES = [f"MODE{k + 1} {what}" for k in range(points.MODES) for what in ("HZ", "DAMP PCT", "LOOP PCT")]
HOLD_S = 0.25  # an instant's setpoints stand for this long, if no newer ones come
REMEMBERED_INSTANTS = 4096

OwnInstant = tuple[float, dict[str, tuple[float, float]]]  # its timestamp, and each actuator's setpoint and readback


class OwnSample(NamedTuple):
    time_s: float
    figures: list[float | None]  # the state, the cause and the modes
    flags: int
    actuators: dict[str, tuple[float, float | None]]  # setpoint and readback

    @classmethod
    def of(cls, status: Status) -> "OwnSample":
        codes = [points.STATES.get(status.state), points.CAUSES.get(status.cause)]
        actuators = {actuator.name: (actuator.setpoint, actuator.delivered) for actuator in status.actuators}
        return cls(status.time_s, [*codes, *points.mode_figures(status)], points.flag_word(status), actuators)


def own_station(name: str, idcode: int, nominal_hz: float, actuators: Sequence[str]) -> Station:
    """Its FREQ is the mean of the good stations', as an integer, which every client reads."""
    names = ["STATE", "CAUSE", *MODE_NAMES, *(f"{what} {each}" for each in actuators for what in ("SET", "READ"))]
    analogs = [Analog(each, kind=1) for each in names]
    flags = Digital(FLAG_NAMES, valid_mask=sum(bool(each) << bit for bit, each in enumerate(FLAG_NAMES)))
    return Station(name, idcode, (), analogs, [flags], nominal_hz, float_frequency=False)


class OwnValues:
    """What was true at each instant, which leaves a little after it."""

    def __init__(self) -> None:
        self.samples: deque[OwnSample] = deque(maxlen=REMEMBERED_INSTANTS)
        self.instants: deque[OwnInstant] = deque(maxlen=REMEMBERED_INSTANTS)

    def at(self, time_s: float, actuators: Sequence[str]) -> np.ndarray:
        """The analogs, then the flags. Times must not fall from one call to the next."""
        for past in (self.samples, self.instants):
            while len(past) > 1 and not past[0][0] < past[1][0] > time_s + 1e-4:
                past.popleft()
        sample = self.samples[0] if self.samples else OwnSample(time_s, [], 0, {})
        exact = self.instants[0][1] if self.instants and -1e-4 < time_s - self.instants[0][0] < HOLD_S else {}
        pairs = [exact.get(name) or sample.actuators.get(name, (None, None)) for name in actuators]
        figures = sample.figures + [math.nan] * (2 + len(MODE_NAMES) - len(sample.figures))
        return np.array([*figures, *(value for pair in pairs for value in pair), sample.flags], float)
