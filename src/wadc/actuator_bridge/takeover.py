"""Whether someone else uses an actuator's input: another gateway, or the plant's own schedule. No I/O."""

import math
from collections import deque
from collections.abc import Mapping
from typing import NamedTuple

from wadc.actuator_bridge.driver import Driver, Point

RECENT_WRITES = 32  # a device may show a value a few writes late
AT_REST = 0.1  # of the limit: a modulation that reads more than this has not ended
FOREIGN = "another writer is moving its heartbeat (if that is the device itself, set heartbeat_reads_back = false)"
ADDITIVE = "the input must be one that adds to the schedule, so nothing is written"


class Objection(NamedTuple):
    """Why a device is not written to. With `rival`, someone else has been seen to write to it."""

    text: str
    rival: bool = False

    @property
    def by_heartbeat(self) -> bool:
        return self.text in (FOREIGN, LISTENING.text)


LISTENING = Objection("listening for another writer")


class HeartbeatWatch:
    """What a device's heartbeat shows of its writers. Times are monotonic."""

    def __init__(self) -> None:
        self.own: deque[float] = deque(maxlen=RECENT_WRITES)  # what this gateway wrote lately
        self.value = math.nan
        self.seen_s = -math.inf  # when it was last asked for
        self.moved_s = -math.inf  # when it was last found at a new value that is not ours
        self.counting = False  # that value followed another foreign one, so it is no device's restart
        self._since_s = -math.inf

    def see(self, value: float, asked_s: float, now_s: float) -> None:
        if value != self.value:
            moved = not math.isnan(self.value) and value not in self.own
            self.counting = moved and self.value not in self.own
            self.value, self._since_s, self.moved_s = value, now_s, now_s if moved else self.moved_s
        self.seen_s = asked_s

    def write(self, value: float, now_s: float) -> None:
        self.own.append(value)
        self.value, self._since_s, self.counting = value, now_s, False

    @property
    def still_s(self) -> float:
        """For how long it has certainly stood still."""
        return max(self.seen_s - self._since_s, 0.0) if not math.isnan(self.value) else 0.0


class Takeover:
    """Judges what a link reads from a device. `setpoints` are what this gateway wrote lately."""

    def __init__(self, driver: Driver, limit: float) -> None:
        self._driver, self.limit = driver, limit
        self.heartbeat = HeartbeatWatch()
        self.setpoints: deque[float] = deque(maxlen=RECENT_WRITES)
        self._scheduled = False  # someone set it while our heartbeat stood, so it is no gateway's leftover

    def objection(self, read: Mapping[Point, float], listen_s: float) -> Objection | None:
        """For a link that does not write yet. `read` is NaN for what the device does not have or cannot give."""
        beat, setpoint, delivered = read["heartbeat"], read["setpoint"], read["delivered"]
        if not math.isnan(beat) and beat not in self.heartbeat.own and self.heartbeat.still_s < listen_s:
            if not self.heartbeat.counting:
                return LISTENING
            self._scheduled = False
            return Objection(FOREIGN, rival=True)
        if self._is_foreign(setpoint):
            # What a killed gateway left behind is still enabled, and the device's watchdog has stopped following it.
            leftover = beat != 0 and read["enabled"] != 0 and not self._scheduled
            if leftover and self._is_ignored(setpoint, delivered):
                return None
            return Objection(self._schedule(setpoint), rival=not leftover)
        self._scheduled = False
        if abs(delivered) > AT_REST * self.limit and not (self._driver.reads_total or abs(setpoint) > 0):
            return Objection(
                f"it reads back {delivered:.4g} {self._driver.quantity} at rest, so it is mapped wrongly or is "
                f"the plant's whole output: {ADDITIVE} (if it does add, set readback_is_total = true)"
            )
        return None

    def conflict(self, point: Point, value: float) -> Objection | None:
        """What a heartbeat, or a setpoint read while we hold it at zero, says about another writer."""
        if point == "heartbeat" and value not in self.heartbeat.own:
            self.heartbeat.own.clear()  # so that the next session listens before it writes
            self.heartbeat.value = math.nan
            return Objection(FOREIGN, rival=value != 0)  # a device that has restarted reads zero
        if point == "setpoint" and self._is_foreign(value):
            self._scheduled = True
            return Objection(self._schedule(value), rival=True)
        return None

    def _is_ignored(self, setpoint: float, delivered: float) -> bool:
        if self._driver.reads_total:
            return abs(delivered - setpoint) > max(abs(setpoint) / 2, AT_REST * self.limit)
        return abs(delivered) < max(abs(setpoint) / 10, AT_REST * self.limit / 5)

    def _is_foreign(self, setpoint: float) -> bool:
        step = self._driver.resolution
        return abs(setpoint) > 0 and not any(
            math.isclose(setpoint, own, rel_tol=1e-6, abs_tol=step * 0.51) for own in self.setpoints
        )

    def _schedule(self, setpoint: float) -> str:
        return (
            f"its setpoint ({self._driver.points['setpoint']}) holds {setpoint:.4g} {self._driver.quantity} that this "
            f"gateway did not write, which may be the plant's schedule: {ADDITIVE} until it reads zero"
        )
