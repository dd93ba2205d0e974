"""From the sources' frames to the instants of two lanes. It takes the time as an argument, and does no I/O.

The machines' lane, which on a field site holds the feedback signals, is served within the call that brings the frame.
The signals' lane is served from a bounded queue, a little at a time, so monitoring never stands between a frame and its
setpoint, and is what gets shed first.
"""

import itertools
import logging
import math
from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from wadc.c37118 import DataFrame, Layout, Station
from wadc.gateway.intake import field_feedback, signals
from wadc.gateway.intake.channels import Point, generator_point, suggestion
from wadc.gateway.intake.feed import Feed, connection
from wadc.gateway.intake.fleet_clock import FleetClock
from wadc.gateway.intake.lane import Lane, common_rate_hz
from wadc.gateway.intake.permissive import DigitalPermissive
from wadc.gateway.messages.feedback import FeedbackSignal
from wadc.gateway.messages.instant import Instant
from wadc.site import Site, Source

log = logging.getLogger(__name__)

GATHER_S = 2.0  # after a new configuration, for those of the other sources
MONITOR_WAIT_S = 0.5
MAX_QUEUED_BYTES, BYTES_OF_OVERHEAD = 16_000_000, 300
SERVED_AGAIN_S = 1.0
REWIND_S = 4.0
REVIEW_S = 1.0
REVIEWS_A_POLL = 16
DROP_REASONS = ("late", "duplicate", "redundant", "future", "unused", "starting", "shed")


class Consumer(Protocol):
    """Told when a lane starts, it answers with where that lane's instants go."""

    def start_machines(
        self, rate_hz: int, nominal_hz: float, feedback: Sequence[FeedbackSignal] = ()
    ) -> Callable[[Instant], None]: ...

    def start_signals(self, watched: list[signals.Watched], rate_hz: int, nominal_hz: float) -> signals.Signals: ...


class _Queued(NamedTuple):
    feed: Feed
    layout: Layout
    frame: bytes
    arrival_s: float
    counted: bool  # the machines' lane has seen it


class Intake:
    def __init__(
        self,
        site: Site,
        consumer: Consumer,
        clock: Callable[[], float],
        wake: Callable[[], None] = lambda: None,
        rate_hz: int | None = None,
    ) -> None:
        """`wake` asks for `drain` to be called soon. `clock` is read only when a configuration comes."""
        self._consumer, self._clock, self._wake, self._rate_hz = consumer, clock, wake, rate_hz or site.gateway.rate_hz
        self.feeds: list[Feed] = []
        self.machines: Lane | None = None
        self.signals: Lane | None = None
        self.permissive: DigitalPermissive | None = None
        self.shed = self._queued_bytes = 0
        self._deriver: signals.Signals | None = None
        self._points: list[Point] = []
        self._in_lane: list[signals.Watched] = []
        self._layouts: dict[str, Layout] = {}  # each source's latest, which outlasts a change of its address
        self._numbers, self._changed_s, self._holds_feedback = itertools.count(), math.inf, False
        self._fleet_clock = FleetClock()
        self._queue: deque[_Queued] = deque()
        self._served: deque[_Queued] = deque()  # lately, for a new lane to take up where the old one stood
        self._take(site, self.feeds_for(site))

    def feeds_for(self, site: Site) -> list[Feed]:
        """The present ones where the connection is the same, and new ones. It changes nothing."""
        present = {connection(feed.source): feed for feed in self.feeds}
        return [
            present.get(connection(source)) or Feed(next(self._numbers), source, self._on_config, self._on_data)
            for source in site.sources
        ]

    def left_without_source(self, feeds: Sequence[Feed]) -> list[str]:
        """The machines or feedback signals that have a source now, and none among `feeds`."""
        taps, kept = self.machines.taps if self.machines else {}, {feed.number for feed in feeds}
        rows = {row for tap in taps.values() for row in tap.binding.idcodes}
        rows -= {row for number in kept & taps.keys() for row in taps[number].binding.idcodes}
        return list(dict.fromkeys(self._points[row].name for row in sorted(rows)))

    def follow_site(self, site: Site, feeds: list[Feed], rate_hz: int | None, hold_feedback: bool) -> None:
        """What has not changed goes on undisturbed. With `hold_feedback`, no signal joins a field site's loop."""
        now_s, lanes = self._clock(), list(filter(None, (self.machines, self.signals)))
        for gone in set(self.feeds) - set(feeds):
            gone.retire()
            for lane in lanes:
                lane.unbind(gone.number, now_s)
            if self.permissive:
                self.permissive.unbind(gone.number)
        flags = {feed: feed.source.ignore_time_quality for feed in self.feeds}
        self._rate_hz, self._holds_feedback = rate_hz or site.gateway.rate_hz, hold_feedback and bool(self.machines)
        self._take(site, feeds)
        for feed, lane in itertools.product(feeds, lanes):
            if flags.get(feed) != feed.source.ignore_time_quality:
                self._bind(lane, feed, now_s)
        if self.machines:
            self.machines.aligner.wait_s = site.gateway.wait_s
        self._start_lanes(now_s)

    def poll(self, now_s: float) -> None:
        """Call it every few hundredths of a second."""
        if abs(now_s - self._changed_s) > GATHER_S and self._changed_s < math.inf:
            self._start_lanes(now_s)
        self._fleet_clock.poll(now_s)
        for lane in filter(None, (self.machines, self.signals)):
            if lane.aligner.tick / lane.rate_hz > now_s + self._fleet_clock.max_lead_s + REWIND_S:
                log.warning("%s", "the timestamps had run ahead and are back: starting afresh")
                lane.aligner.rewind()
            # Frames that wait in our own queue are not late.
            lane.aligner.poll(self._queue[0].arrival_s if self._queue and lane is self.signals else now_s)
        while self._served and not 0 <= now_s - self._served[0].arrival_s < SERVED_AGAIN_S:
            self._served.popleft()
        self._review(now_s)

    def drain(self) -> bool:
        """Serves one queued frame. Returns whether more wait."""
        if self._queue:
            feed, layout, frame, arrival_s, counted = queued = self._pop()
            self._served.append(queued)
            lane = self.signals
            if lane is None or layout is not feed.layout or feed.number not in lane.taps:
                dropped: str | None = "starting"
            elif counted:
                decoded = layout.decode(frame)
                ahead = decoded.time_s - arrival_s > self._fleet_clock.max_lead_s
                dropped = "future" if ahead else lane.add(feed.number, decoded, arrival_s)
            else:
                dropped = self._align(lane, feed, layout.decode(frame), arrival_s)
            if dropped and not counted:
                feed.discard(dropped)
            elif dropped == "late":  # it served the machines, and was lost to the signals
                feed.on_drop(dropped)
        return bool(self._queue)

    def _take(self, site: Site, feeds: list[Feed]) -> None:
        layouts = {source.name: self._layouts.get(source.name) for source in site.sources}
        for feed, source in zip(feeds, site.sources, strict=True):
            feed.source, feed.status.name = source, source.name
            layouts[source.name] = feed.layout or layouts[source.name]
        self._site, self.feeds, self._layouts = site, feeds, {name: each for name, each in layouts.items() if each}
        self._configured = sum(feed.layout is not None for feed in feeds)
        self._reviews = deque((feed, -math.inf) for feed in feeds)
        machines = [generator_point(generator) for generator in site.generators]
        self._points = self._points if site.is_field else machines
        self._watched = [signals.from_site(signal) for signal in site.signals]
        self._named = {point.station for point in machines} | {each.point.station for each in self._watched}
        self._named |= {each.reference.station for each in self._watched if each.reference}
        self._stations: dict[tuple[str, int], Station] = {}  # those that are monitored whole
        for source in (source for source in site.sources if source.name in self._layouts):
            self._note_stations(source, self._layouts[source.name])
        if not (site.permissive and site.permissive.digital):
            self.permissive = None
        elif self.permissive is None or self.permissive.wanted != site.permissive:
            self.permissive = DigitalPermissive(site.permissive)
            for feed in feeds:
                if feed.layout:
                    self.permissive.bind(feed.number, feed.layout)

    def missing(self) -> dict[str, str]:
        """For each generator that no source carries: why."""
        faults = [fault for each in self.machines.faults.values() for fault in each] if self.machines else []
        return {point.name: self._why_missing(point, faults) for point in self._unbound()}

    def _unbound(self) -> list[Point]:
        return self.machines.unbound() if self.machines else self._points

    def _why_missing(self, point: Point, faults: list[str]) -> str:
        for fault in faults:
            if fault.startswith(f"{point.name}: "):
                return fault.removeprefix(f"{point.name}: ")
        if self._configured < len(self.feeds):
            return f"no connected source carries station {point.station!r}"
        names = [station.name for feed in self.feeds if feed.layout for station in feed.layout.config.stations]
        idcode = "" if point.station_idcode is None else f" with IDCODE {point.station_idcode}"
        return f"no source carries station {point.station!r}{idcode}{suggestion(point.station, names)}"

    def _on_data(self, feed: Feed, frame: bytes, arrival_s: float) -> None:
        layout, machines = feed.layout, self.machines
        assert layout is not None
        if self.permissive and feed.number in self.permissive.sources:
            self.permissive.read(feed.number, layout.decode(frame), arrival_s)
        counted = False
        if machines and feed.number in machines.taps:
            counted = True
            if dropped := self._align(machines, feed, layout.decode(frame), arrival_s):
                feed.discard(dropped)
        if self.signals and feed.number in self.signals.taps:
            self._enqueue(_Queued(feed, layout, frame, arrival_s, counted))
        elif not counted:
            feed.discard("starting" if self._changed_s < math.inf else "unused")

    def _align(self, lane: Lane, feed: Feed, frame: DataFrame, arrival_s: float) -> str | None:
        feed.status.delay_s = delay_s = arrival_s - frame.time_s
        feed.status.delay.observe(delay_s)
        return (
            "future" if self._fleet_clock.is_ahead(feed.number, -delay_s) else lane.add(feed.number, frame, arrival_s)
        )

    def _enqueue(self, queued: _Queued) -> None:
        if not self._queue:
            self._wake()
        self._queue.append(queued)
        self._queued_bytes += len(queued.frame) + BYTES_OF_OVERHEAD
        while self._queued_bytes > MAX_QUEUED_BYTES:
            self.shed += 1
            if not (oldest := self._pop()).counted:
                oldest.feed.discard("shed")

    def _pop(self) -> _Queued:
        queued = self._queue.popleft()
        self._queued_bytes -= len(queued.frame) + BYTES_OF_OVERHEAD
        return queued

    def _on_config(self, feed: Feed) -> None:
        assert feed.layout is not None
        now_s, self._layouts[feed.source.name] = self._clock(), feed.layout
        self._configured = sum(each.layout is not None for each in self.feeds)
        self._note_stations(feed.source, feed.layout)
        if self.permissive:
            self.permissive.bind(feed.number, feed.layout)
        for lane in filter(None, (self.machines, self.signals)):
            self._bind(lane, feed, now_s)
        self._changed_s = min(self._changed_s, now_s) if self.signals is None else now_s
        if self._configured == len(self.feeds):
            self._start_lanes(now_s)

    def _note_stations(self, source: Source, layout: Layout) -> None:
        stations, whole = layout.config.stations, source.monitor_all
        whole = whole or (whole is None and not any(station.name in self._named for station in stations))
        for station in stations:
            if whole or station.name in self._site.control.signals:
                self._stations.setdefault((station.name, station.idcode), station)

    def _bind(self, lane: Lane, feed: Feed, now_s: float) -> None:
        if feed.layout:
            lane.bind(feed.number, feed.layout, feed.source.ignore_time_quality, now_s)
            for fault in lane.faults[feed.number]:
                log.error("%s: %s", feed.source.name, fault)

    def _start_lanes(self, now_s: float) -> None:
        self._changed_s = math.inf
        if not self._site.is_field:
            self._start_machines(self._points, (), now_s)
        elif not self._holds_feedback:
            stations = [station for layout in self._layouts.values() for station in layout.config.stations]
            chosen = field_feedback.choose(self._all_watched(), self._site.control.signals, stations)
            self._start_machines(field_feedback.points(chosen), field_feedback.described(chosen), now_s)
        self._start_signals(now_s)
        for name, why in self.missing().items():
            log.warning("%s: %s", name, why)
        unwatched = [] if self._site.is_field else [each.point for each in self._watched]
        for point in self.signals.unbound() if self.signals else unwatched:
            log.warning("%s: no connected source gives this signal from station %r", point.name, point.station)

    def _start_machines(self, points: list[Point], feedback: Sequence[FeedbackSignal], now_s: float) -> None:
        """Anew when a station has come late or the site has changed. The others go on where they are, at their rate."""
        before, self._points = self.machines, points
        if before and before.points == points:
            return
        if facts := self._rate_and_nominal(points):
            rate_hz = before.rate_hz if before else facts[0]
            emit = self._consumer.start_machines(rate_hz, facts[1], feedback)
            self.machines = self._lane(points, rate_hz, self._site.gateway.wait_s, emit, now_s)
            self.machines.aligner.tick = before.aligner.tick if before else -1
        else:
            self.machines = None

    def _all_watched(self) -> list[signals.Watched]:
        taken = [each.name for each in self._site.generators] + [each.point.name for each in self._watched]
        return self._watched + signals.from_stations(list(self._stations.values()), taken)

    def _start_signals(self, now_s: float) -> None:
        fed_back = {point.name for point in self._points}
        watched = [each for each in self._all_watched() if each.point.name not in fed_back]
        if len(watched) > signals.MAX_SIGNALS:
            log.error("%s", f"{len(watched)} signals: only the first {signals.MAX_SIGNALS} are monitored")
            del watched[signals.MAX_SIGNALS :]
        if self.signals and watched == self._in_lane:
            return
        before, self.signals, self._in_lane = self.signals, None, watched
        if self._deriver:
            self._deriver.gatherer.flush()
        if not (facts := self._rate_and_nominal([each.point for each in watched])):
            return
        rate_hz = before.rate_hz if before else facts[0]
        self._deriver = deriver = self._consumer.start_signals(watched, rate_hz, facts[1])
        slowest_hz = min(layout.config.rate_hz for layout in self._layouts.values())
        wait_s = max(self._site.gateway.wait_s, MONITOR_WAIT_S + min(1 / slowest_hz, 1.0))
        self.signals = self._lane(deriver.points, rate_hz, wait_s, deriver.step, now_s)
        if before:  # the last frames are served again: they complete the open instants, and settle the angles
            deriver.given_until = before.aligner.tick
            again, self._served = [each._replace(counted=True) for each in self._served], deque()
            self._queue.extendleft(reversed(again))
            self._queued_bytes += sum(len(each.frame) + BYTES_OF_OVERHEAD for each in again)
            self._wake()

    def _rate_and_nominal(self, points: list[Point]) -> tuple[int, float] | None:
        names = {point.station for point in points}
        carried = [
            (layout.config.rate_hz, station.nominal_hz)
            for layout in self._layouts.values()
            for station in layout.config.stations
            if station.name in names
        ]
        if not carried:
            return None
        nominals_hz = [nominal_hz for _, nominal_hz in carried]
        rate_hz = self._rate_hz or common_rate_hz(rate_hz for rate_hz, _ in carried)
        return rate_hz, max(set(nominals_hz), key=nominals_hz.count)

    def _lane(
        self, points: list[Point], rate_hz: int, wait_s: float, emit: Callable[[Instant], None], now_s: float
    ) -> Lane:
        lane = Lane(points, rate_hz, wait_s, emit)
        for feed in self.feeds:
            self._bind(lane, feed, now_s)
        return lane

    def _review(self, now_s: float) -> None:
        """A few sources at a time, so that hundreds of them hold up no frame."""
        for _ in range(min(REVIEWS_A_POLL, len(self._reviews))):
            feed, reviewed_s = self._reviews[0]
            if 0 <= now_s - reviewed_s < REVIEW_S:
                return
            lanes = list(filter(None, (self.machines, self.signals)))
            taps = [lane.taps[feed.number] for lane in lanes if feed.number in lane.taps]
            codes = [tap.quality for tap in taps if tap.quality is not None]
            good_share = 1 - sum(map(np.count_nonzero, codes)) / sum(map(len, codes)) if codes else float(not taps)
            faults = [fault for lane in lanes for fault in lane.faults.get(feed.number, ())]
            feed.review(now_s - reviewed_s if 0 < now_s - reviewed_s < math.inf else REVIEW_S, faults, good_share)
            self._reviews.popleft()
            self._reviews.append((feed, now_s))
