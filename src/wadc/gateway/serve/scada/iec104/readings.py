"""The points in the monitor direction: each one's value and quality, and which changes are sent unasked. No I/O."""

import math
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from hat.drivers import iec104

from wadc.gateway.serve.points import HEARTBEAT, LARGEST_FLOAT32, STALE, Kind, Point, Value
from wadc.gateway.serve.scada.point_list import object_address

MEASUREMENT_S = 1.0  # between two reports of a value that moves all the time, to spare a slow link


class Reading(NamedTuple):
    """One point as a master has it. A flag is a single point, and any other a short floating point value."""

    address: int
    is_flag: bool
    value: float
    invalid: bool
    not_topical: bool

    @classmethod
    def of(cls, point: Point, value: Value, is_stale: bool) -> "Reading":
        """A stale point keeps its last value. It is invalid too, since many masters show no other quality."""
        known = value is not None and abs(value) < LARGEST_FLOAT32
        old = is_stale and point != STALE
        return cls(object_address(point), point.kind is Kind.FLAG, (value or 0) if known else 0, old or not known, old)

    def data(self) -> iec104.Data:
        quality = {"invalid": self.invalid, "not_topical": self.not_topical, "substituted": False, "blocked": False}
        if self.is_flag:
            return iec104.SingleData(iec104.SingleValue(int(self.value)), iec104.IndicationQuality(**quality))
        measured = iec104.MeasurementQuality(**quality, overflow=False)
        return iec104.FloatingData(iec104.FloatingValue(float(self.value)), measured)


class Readings:
    """What the masters have been told. An interrogation gives the same, so all of them agree."""

    def __init__(self) -> None:
        self.told: dict[int, Reading] = {}  # by address
        self._measured_s = -math.inf

    def changes(self, values: dict[Point, Value], now_s: float) -> list[Reading]:
        """What to send now: each change of a flag, a code or a quality, and measurements when they are due."""
        if is_due := not 0 <= now_s - self._measured_s < MEASUREMENT_S:
            self._measured_s = now_s
        before, self.told, changed = self.told, {}, []
        for point, value in values.items():
            new = Reading.of(point, value, bool(values[STALE]))
            old = before.pop(new.address, None)
            is_measurement = point.kind is Kind.FLOAT or point == HEARTBEAT
            if old and is_measurement and not is_due and old == new._replace(value=old.value):
                new = old
            elif new != old:
                changed.append(new)
            self.told[new.address] = new
        # The rest are of actuators that a reload has removed.
        return changed + [gone._replace(invalid=True) for gone in before.values()]


def time_tag(time_s: float) -> iec104.Time:
    """CP56Time2a in UTC. The library's own conversions use the host's time zone."""
    moment = datetime.fromtimestamp(round(time_s, 3), UTC)
    return iec104.Time(
        size=iec104.TimeSize.SEVEN,
        milliseconds=1000 * moment.second + round(moment.microsecond / 1000),
        invalid=False,
        substituted=False,
        minutes=moment.minute,
        summer_time=False,
        hours=moment.hour,
        day_of_week=moment.isoweekday(),
        day_of_month=moment.day,
        months=moment.month,
        years=moment.year % 100,
    )


def tagged_s(tag: iec104.Time) -> float:
    """The time of a tag in UTC. Raises ValueError if there is no such time."""
    minute = datetime(2000 + tag.years, tag.months, tag.day_of_month, tag.hours, tag.minutes, tzinfo=UTC)
    return (minute + timedelta(milliseconds=tag.milliseconds)).timestamp()
