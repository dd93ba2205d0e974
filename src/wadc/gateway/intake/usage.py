"""How much of a source's data is used, and for each station that is not, why. It takes the time as an argument."""

import logging
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from wadc.gateway.intake.lane import Lane
from wadc.gateway.messages import quality
from wadc.gateway.messages.status import SourceStatus
from wadc.support.text import utc

log = logging.getLogger(__name__)

MEMORY_S = 5.0
USED = 0.8  # of a station's samples; with fewer, it is named
WILD_CLOCK_S = 60.0
MOST_NAMES, MOST_REASONS = 10, 3
NOT_LOST = ("redundant", "unused")
NOT_A_FRAME = ("garbage", "foreign_sender", "wrong_idcode", "bad_config")
REJECTED = np.isin(np.arange(len(quality.WORDS)), (quality.DEAD, quality.ABSURD, quality.FROZEN, quality.SPIKING))
BUNCHED = "its timestamps are bunched, and leave much of each second empty; is its TIME_BASE right?"
DROPS = {
    "duplicate": "its frames repeat their timestamps",
    "shed": "the gateway is overloaded, and sheds its frames",
    "bad_checksum": "its frames are damaged on the way",
    "wrong_length": "its frames do not have the length that its configuration gives",
    "config_changed": "its configuration has changed, and the new one has not come",
    "bad_time": "its timestamps do not fit its TIME_BASE",
}


@dataclass
class PointFindings:
    """One look at a source's points, over all lanes."""

    stations: dict[str, None] = field(default_factory=dict)  # that are wanted from it
    faults: dict[str, str] = field(default_factory=dict)  # by station or point
    good: float = 0.0
    points: int = 0

    def add_lane(self, lane: Lane, source: int, health: np.ndarray | None, spoilt: str = "") -> None:
        """`health` has the codes that the lane's consumer gave its points. `spoilt` is why it can use none of them."""
        self.add_faults(lane.faults.get(source, {}))
        self.stations |= dict.fromkeys(lane.points[row].station for row in sorted(lane.rows_of(source)))
        for rows, tally, covered in lane.take_tallies(source):
            if spoilt or covered < USED:
                self.good, self.points = self.good + (0 if spoilt else covered * len(rows)), self.points + len(rows)
                self.faults |= dict.fromkeys((lane.points[row].station for row in rows), spoilt or BUNCHED)
                continue
            if not np.count_nonzero(tally[:, 1:]) and (health is None or not np.count_nonzero(health[rows])):
                self.good, self.points = self.good + len(rows), self.points + len(rows)
                continue
            shares = tally[:, quality.GOOD] / tally.sum(axis=1)
            codes = np.where(shares < USED, 1 + tally[:, 1:].argmax(axis=1), quality.GOOD)
            if health is not None and (rejected := REJECTED[health[rows]] & (codes == quality.GOOD)).any():
                shares[rejected], codes[rejected] = 0.0, health[rows[rejected]]
            self.good, self.points = self.good + float(shares.sum()), self.points + len(rows)
            for k in codes.nonzero()[0]:
                self.faults[lane.points[rows[k]].station] = quality.WORDS[codes[k]]

    def add_faults(self, faults: dict[str, str]) -> None:
        self.faults |= faults
        self.points += len(faults)


class Usage:
    """Keeps a source's status true. A fault is told once it has lasted for two reviews."""

    def __init__(self, status: SourceStatus) -> None:
        self._status = status
        self._frames, self._dropped = 0, dict[str, int]()
        self._arriving: float | None = None  # frames over frames due, lately
        self._flowed = False
        self._suspected: dict[str, str] = {}  # by station: the kind of fault
        self._told: dict[str, str] = {}

    def review(self, elapsed_s: float, findings: PointFindings, lost: Counter[str], link_detail: str) -> None:
        """`lost` counts the frames that the client passed on and that served no lane, since the review before."""
        status = self._status
        frames, self._frames = status.frames - self._frames, status.frames
        dropped, self._dropped = self._dropped, dict(status.dropped)
        due = elapsed_s * (status.rate_hz or np.inf)
        used = frames - sum(count for reason, count in lost.items() if reason not in NOT_LOST)
        status.quality = 0.0 if used <= 0 else findings.good / findings.points if findings.points else 1.0
        if self._flowed and not lost["starting"]:  # the first period is only part of one
            weight = 1.0 if self._arriving is None else min(1.0, elapsed_s / MEMORY_S)
            self._arriving = _towards(self._arriving or 0.0, frames / due, weight)
            status.completeness = _towards(status.completeness, status.quality * used / due, weight)
        self._flowed = self._flowed or frames > 0
        faults = {name: (why, why) for name, why in findings.faults.items()}
        if cause := self._about_frames(frames, used, due, lost, dropped):
            faults |= dict.fromkeys(findings.stations, cause)
        if faults or self._suspected or status.unused:
            self._tell(faults if status.connected else {})
        status.detail = in_words(status.unused, MOST_REASONS) if status.unused else link_detail

    def _about_frames(
        self, frames: int, used: int, due: float, lost: Counter[str], dropped_before: dict[str, int]
    ) -> tuple[str, str] | None:
        """The kind of fault that costs a source many of its frames, and its words."""
        status, few = self._status, self._arriving is not None and max(self._arriving, frames / due) < USED
        if not few and (used >= USED * min(frames, due) or lost["starting"]):
            return None
        counts = Counter(status.dropped) - Counter(dropped_before) if few else lost
        reasons = [each for each, _ in counts.most_common() if each not in (*NOT_LOST, *NOT_A_FRAME)]
        if not reasons or counts[reasons[0]] < 0.1 * due:
            return "few", f"only {self._arriving or 0:.0%} of its frames arrive"
        if (reason := reasons[0]) not in ("late", "future"):
            return reason, DROPS.get(reason, f"its frames are dropped as {reason}")
        delay_s = status.delay_s or 0.0
        if abs(delay_s) > WILD_CLOCK_S:
            stamp = utc((status.last_frame_s or 0.0) - delay_s, "%Y-%m-%d %H:%M")
            return reason, f"its timestamps read {stamp} UTC: its clock is wrong, or it is replaying old data"
        if reason == "future":
            return reason, f"its timestamps are {-delay_s:.2f} s ahead of this host's clock"
        return reason, f"its frames come {delay_s:.2f} s after their timestamps, too late for the other sources"

    def _tell(self, faults: dict[str, tuple[str, str]]) -> None:
        status, before = self._status, self._suspected
        self._suspected = {name: kind for name, (kind, _) in faults.items()}
        unused = {name: why for name, (_, why) in faults.items() if name in before or name in self._told}
        waning = {name: why for name, why in status.unused.items() if name in before and status.connected}
        status.unused = waning | unused
        if new := {
            name: why for name, why in unused.items() if self._told.get(name) != faults[name][0] == before.get(name)
        }:
            log.warning("%s: unusable data from %s", status.name, in_words(new))
        if (back := [name for name in self._told if name not in status.unused]) and status.connected:
            log.info("%s: used again: %s", status.name, _listed(back))
        self._told = {name: kind for name, kind in self._told.items() if name in status.unused}
        self._told |= {name: faults[name][0] for name in new}


def in_words(unused: dict[str, str], most_reasons: int = 20) -> str:
    groups: dict[str, list[str]] = defaultdict(list)
    for name, why in unused.items():
        groups[why].append(name)
    parts = [f"{_listed(names)}: {why}" for why, names in groups.items()]
    more = [f"and {len(parts) - most_reasons} more reasons"] if len(parts) > most_reasons else []
    return "; ".join(parts[:most_reasons] + more)


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names[:MOST_NAMES]) + (f" and {len(names) - MOST_NAMES} more" if len(names) > MOST_NAMES else "")


def _towards(mean: float, value: float, weight: float) -> float:
    return min(max(mean + weight * (value - mean), 0.0), 1.0)
