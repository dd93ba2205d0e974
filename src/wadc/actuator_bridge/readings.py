"""What a device reports about itself over one session, and whether that allows it in the loop. No I/O."""

import math

from wadc.actuator_bridge.driver import Driver, Point, Refusal
from wadc.actuator_bridge.timing import Timing

SCHEDULE_S = 2.0  # long against a swing, so that a device that does not follow at 0.1 Hz is still noticed
LEAST_HEADROOM = 0.05  # of the limit, to stay in the loop; twice as much to come back
BLIND = 'its delivered power cannot be read (if it has no readback, set readback_table = "none")'
STATE_POINTS: dict[Point, str] = {"ready": "availability", "headroom_up": "headroom", "headroom_down": "headroom"}
UNREAD: dict[Point, str] = {
    "heartbeat": "its heartbeat cannot be read, so another writer would go unnoticed",
    "setpoint": "its setpoint cannot be read, so a schedule there would go unnoticed",
    "delivered": "its delivered power cannot be read",
}


class Readings:
    """`lowest` and `highest` are the limits, drawn in to the headroom that the device reports."""

    def __init__(self, driver: Driver, minimum: float, maximum: float, needs_readback: bool, timing: Timing) -> None:
        self._driver, self._needs_readback, self._timing = driver, needs_readback, timing
        self._limits = self.lowest, self.highest = driver.within(minimum), driver.within(maximum)
        self.resolution = driver.resolution
        self.delivered = self.delivered_at_s = self._schedule = math.nan
        self.notes: dict[Point, str] = {}
        self.objections: dict[Point, str] = {
            point: f"its {what} has not been read" for point, what in STATE_POINTS.items() if point in driver.points
        }
        self._valued_s = -math.inf
        self._busy_since_s: dict[Point, float] = {}

    def set_limits(self, minimum: float, maximum: float) -> None:
        """A headroom that was read stands until it is read again."""
        self._limits = lowest, highest = self._driver.within(minimum), self._driver.within(maximum)
        self.lowest = max(lowest, self.lowest) if "headroom_down" in self._driver.points else lowest
        self.highest = min(highest, self.highest) if "headroom_up" in self._driver.points else highest

    def is_passing(self, point: Point, reply: float | Refusal, now_s: float) -> bool:
        """Whether this is a busy device's refusal, and the reading before it is recent enough to stand."""
        if isinstance(reply, Refusal) and reply.transient:
            return now_s - self._busy_since_s.setdefault(point, now_s) <= self._timing.busy_s
        self._busy_since_s.pop(point, None)
        return False

    def take(self, point: Point, reply: float | Refusal, now_s: float, at_s: float, setpoint: float) -> None:
        """`now_s` is monotonic, `at_s` is when the device answered by the host's clock, `setpoint` the last written."""
        value, objection = math.nan if isinstance(reply, Refusal) else reply, ""
        self.notes.pop(point, None)
        if isinstance(reply, Refusal) and point in STATE_POINTS:
            objection = f"its {STATE_POINTS[point]} cannot be read from {self._driver.points[point]} ({reply})"
        elif isinstance(reply, Refusal):
            self.notes[point] = f"{UNREAD[point]} ({reply})"
        elif point == "ready":
            objection = self._driver.unready(value)
        elif point in STATE_POINTS:
            objection = self._take_headroom(point, value)
        if point == "delivered":
            self.delivered, self.delivered_at_s = self._modulation(value, setpoint, now_s), at_s
            objection = BLIND if self._needs_readback and now_s - self._valued_s > self._timing.blind_s else ""
        if objection:
            self.objections[point] = objection
        else:
            self.objections.pop(point, None)

    def _modulation(self, value: float, setpoint: float, now_s: float) -> float:
        """Of a total output, the schedule is taken to be the slow part of what the setpoint does not explain."""
        if not math.isfinite(value):
            return math.nan
        elapsed_s, self._valued_s = now_s - self._valued_s, now_s
        if not self._driver.reads_total:
            return value
        rest = value - setpoint
        kept = math.exp(-elapsed_s / SCHEDULE_S)
        self._schedule = rest + kept * (self._schedule - rest) if kept else rest
        return value - self._schedule

    def _take_headroom(self, point: Point, value: float) -> str:
        up, room = point == "headroom_up", value if value > 0 else 0.0
        limit = abs(self._limits[up])
        if up:
            self.highest = min(limit, self._driver.within(room))
        else:
            self.lowest = -min(limit, self._driver.within(room))
        # A swing needs both directions: with one missing, the loop would sit at a limit half of the time.
        if room >= limit * LEAST_HEADROOM * (2 if point in self.objections else 1):
            return ""
        found = "has no value" if math.isnan(value) else "is too small"
        return f"its headroom {'upwards' if up else 'downwards'} ({self._driver.points[point]}) {found}"
