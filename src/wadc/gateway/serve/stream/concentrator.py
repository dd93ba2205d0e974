"""Aligns the sources' frames into one stream, with a frame for every instant. No I/O, and no clock of its own.

The intake's aligner serves the loop: it corrects and resamples chosen channels, and leaves out what is bad.
This one passes every channel on as it came, with its STAT.
"""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from wadc.c37118 import Config, DataFrame, Layout
from wadc.c37118.frames import STAT_CONFIG_CHANGE, STAT_MODIFIED, STAT_UNSYNCHRONISED, TIME_QUALITY
from wadc.gateway.intake.channels import WORST_FRAME_TIME_QUALITY
from wadc.gateway.intake.feed import Received
from wadc.gateway.serve.stream.lineup import Lineup, Route, line_up, route
from wadc.gateway.serve.stream.own_station import OwnValues
from wadc.site.output import OutputStream

STAT_ABSENT = 0x8000
NOT_HEARD = 8  # worse than any rank that STAT's top three bits give
ON_TIME_S = 0.001  # devices round an instant differently, by up to this
MAX_LEAD_S = 2.0  # over the host's clock
MAX_CATCH_UP_S = 5.0  # after a longer stall, or a step of the clock, the stream skips to the present
NOTICE_S = 60.0  # of a change, in STAT bit 10, as the standard sets it
REVIEW_S = 0.25


class OutputTerms(NamedTuple):
    """What the stream needs of the site file in force."""

    sources: Sequence[str] = ()
    trusted_clocks: frozenset[str] = frozenset()  # sources whose time quality is ignored
    actuators: Sequence[str] = ()


@dataclass
class _Instant:
    values: np.ndarray
    ranks: np.ndarray  # of each station's STAT; the lowest wins
    due_s: float
    flags: int = 0
    frames: dict[str, tuple[Layout, DataFrame, float]] = field(default_factory=dict)  # by source, with the arrival


class Concentrator:
    def __init__(self, table: OutputStream) -> None:
        self.table, self.own, self.terms = table, OwnValues(), OutputTerms()
        self.untimely = 0  # frames that came too late for their instant, or far too early
        self._layouts: dict[str, Layout] = {}
        self._open: dict[int, _Instant] = {}
        self._sent_s = -math.inf  # the last instant
        self._whole_ticks: deque[int] = deque(maxlen=256)  # a redundant source's frame for these is no loss
        self._is_outdated, self._reviewed_s = False, -math.inf
        self._coming: Lineup | None = None
        self._change_s, self._changes = math.inf, 0
        self._adopt(line_up(table, [], []))

    @property
    def is_complete(self) -> bool:
        """Whether the configuration has all the stations that are to be expected."""
        if self._is_outdated or not self.terms.sources:
            return False
        return len(self._layouts) >= len(self.terms.sources) if self.table.stations is None else not self.lineup.unknown

    def follow(self, terms: OutputTerms) -> None:
        self.terms, self._is_outdated = terms, True
        self._layouts = {source: layout for source, layout in self._layouts.items() if source in terms.sources}

    def add(self, received: Received) -> None:
        source, layout, frame, arrival_s = received
        if self._layouts.get(source) is not layout:
            self._layouts[source], self._is_outdated = layout, True
            self._routes.pop(source, None)
        self._place(source, layout, layout.decode(frame), arrival_s)

    def release(self, now_s: float, has_clients: bool = True) -> Iterator[bytes | Config]:
        """The data frames that are due, and before the first of a new configuration, that configuration."""
        if self._review(now_s, has_clients):
            yield self.layout.config
        rate_hz, latest_s = self.lineup.rate_hz, now_s - self.table.max_delay_s
        if not latest_s - MAX_CATCH_UP_S < self._sent_s < now_s + MAX_CATCH_UP_S:
            self._sent_s = latest_s
            for tick in [tick for tick in self._open if not latest_s < tick / rate_hz < now_s + MAX_LEAD_S]:
                del self._open[tick]
        due = [tick for tick, each in self._open.items() if each.due_s <= now_s]
        last = max([math.floor(latest_s * rate_hz), *due])
        tick = math.floor((self._sent_s + ON_TIME_S) * rate_hz) + 1
        while tick <= last or (tick in self._open and self._has_all(self._open[tick])):
            self._sent_s, instant = tick / rate_hz, self._open.pop(tick, None) or self._blank(now_s)
            if not instant.ranks.any():
                self._whole_ticks.appendleft(tick)
            yield self._encode(instant)
            tick += 1

    def _has_all(self, instant: _Instant) -> bool:
        """Every station is good, or no source is left that could mend one."""
        if not instant.ranks.any():
            return True
        return all(source in instant.frames or not len(self._route(source).stations) for source in self._layouts)

    def _place(self, source: str, layout: Layout, frame: DataFrame, arrival_s: float) -> None:
        rate_hz = self.lineup.rate_hz
        tick = round(frame.time_s * rate_hz)
        offset_s = abs(frame.time_s - tick / rate_hz)
        if offset_s > 0.5 / layout.config.rate_hz:
            return  # a faster source has a nearer frame
        if not self._sent_s + ON_TIME_S < tick / rate_hz < arrival_s + MAX_LEAD_S:
            self.untimely += tick not in self._whole_ticks
            return
        if tick not in self._open:  # a clock that is ahead hurries nobody
            self._open[tick] = self._blank(max(arrival_s, tick / rate_hz) + self.table.wait_s)
        instant, way = self._open[tick], self._route(source, layout)
        instant.frames[source] = layout, frame, arrival_s
        instant.flags |= frame.flags & ~TIME_QUALITY
        stats = frame.values[way.stats].astype(int)
        if offset_s > ON_TIME_S:
            stats |= STAT_MODIFIED
        # The stream has one FRACSEC, so a source's own word on its clock can only go on in STAT.
        if frame.flags & TIME_QUALITY > WORST_FRAME_TIME_QUALITY and source not in self.terms.trusted_clocks:
            stats |= STAT_UNSYNCHRONISED
        better = stats >> 13 < instant.ranks[way.stations]
        moved = better[way.owners]
        instant.values[way.targets[moved]] = frame.values[way.origins[moved]]
        instant.values[self._stats[way.stations[better]]] = stats[better]
        instant.ranks[way.stations[better]] = stats[better] >> 13

    def _route(self, source: str, layout: Layout | None = None) -> Route:
        if layout is not None and layout is not self._layouts.get(source):
            return route(layout, self.lineup, self.layout)
        if source not in self._routes:
            self._routes[source] = route(self._layouts[source], self.lineup, self.layout)
        return self._routes[source]

    def _blank(self, due_s: float) -> _Instant:
        return _Instant(self._absent.copy(), self._unheard.copy(), due_s)

    def _encode(self, instant: _Instant) -> bytes:
        values, own = instant.values, self.layout.stations[self.lineup.own]
        good = (instant.ranks == 0) & (
            np.abs(values[self._frequencies] - self.lineup.stations[self.lineup.own].nominal_hz) < 5
        )
        good[self.lineup.own], values[own.stat] = False, 0
        if good.any():
            values[own.frequency_hz] = values[self._frequencies[good]].mean()
            values[own.rocof_hz_s] = np.nan_to_num(values[self._frequencies[good] + 1]).mean()
        values[own.analogs[0] : own.digitals[-1] + 1] = self.own.at(self._sent_s, self.lineup.actuators)
        if self._change_s < math.inf:
            values[self._stats] = values[self._stats].astype(int) | STAT_CONFIG_CHANGE
        return self.layout.encode(self._sent_s, values, instant.flags)

    def _review(self, now_s: float, has_clients: bool) -> bool:
        """Clients are given notice of a change in STAT, as the standard asks. Returns whether it has now come."""
        if self._is_outdated and not 0 <= now_s - self._reviewed_s < REVIEW_S:
            configs = [self._layouts[source].config for source in self.terms.sources if source in self._layouts]
            lineup = line_up(self.table, configs, self.terms.actuators)
            lineup = lineup.behind(self.lineup) if has_clients else lineup
            self._is_outdated, self._reviewed_s = False, now_s
            if lineup != self.lineup or self._coming:
                self._coming, self._change_s = lineup, min(self._change_s, now_s + NOTICE_S)
        if self._coming is None or (has_clients and 0 < self._change_s - now_s <= NOTICE_S + ON_TIME_S):
            return False
        self._changes += 1
        self._adopt(self._coming)
        self._coming, self._change_s = None, math.inf
        return True

    def _adopt(self, lineup: Lineup) -> None:
        self.lineup, self.layout = lineup, Layout(lineup.config(self.table, self._changes & 0xFFFF))
        self._routes: dict[str, Route] = {}
        self._stats = np.array([at.stat for at in self.layout.stations])
        self._frequencies = np.array([at.frequency_hz for at in self.layout.stations], int)
        self._unheard = np.full(len(self._stats), NOT_HEARD)
        self._unheard[lineup.own] = 0  # it is never waited for
        self._absent = np.full(self.layout.width, np.nan)
        self._absent[[index for at in self.layout.stations for index in at.digitals]] = 0
        self._absent[self._stats] = STAT_ABSENT
        waiting, self._open = self._open, {}
        for instant in waiting.values():
            for source, frame in instant.frames.items():
                self._place(source, *frame)
