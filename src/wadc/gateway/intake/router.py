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
from typing import Protocol

import numpy as np

from wadc.c37118 import Layout
from wadc.gateway.intake import field_feedback, signals
from wadc.gateway.intake.backlog import Backlog
from wadc.gateway.intake.channels import Point, StreamUse, generator_point, suggestion
from wadc.gateway.intake.feed import Feed, connection
from wadc.gateway.intake.fleet_clock import FleetClock
from wadc.gateway.intake.lane import MIN_RATE_HZ, Lane, common_rate_hz
from wadc.gateway.intake.permissive import DigitalPermissive
from wadc.gateway.intake.usage import PointFindings
from wadc.gateway.intake.watchlist import Watchlist
from wadc.gateway.messages.feedback import FeedbackSignal
from wadc.gateway.messages.instant import Instant
from wadc.site import Site
from wadc.support.tls import Keyring

log = logging.getLogger(__name__)

GATHER_S = 2.0  # after a new configuration, for those of the other sources
MONITOR_WAIT_S = 0.5
MANY_SOURCES, READ_EVERY_S = 50, 0.1  # in so large a fleet, a stream that is only monitored is read this often
LAST_READ_S = 0.75  # and its last frames before a silence, within this time
REWIND_S = 4.0
REVIEW_S, REVIEW_FRAMES = 1.0, 5  # at least
REVIEWS_A_POLL = 16
DROP_REASONS = ("late", "duplicate", "redundant", "future", "unused", "starting", "shed")


class Consumer(Protocol):
    """Told when a lane starts, it answers with where that lane's instants go."""

    def start_machines(
        self, rate_hz: int, nominal_hz: float, feedback: Sequence[FeedbackSignal] = ()
    ) -> Callable[[Instant], None]: ...

    def start_signals(self, watched: list[signals.Watched], rate_hz: int, nominal_hz: float) -> signals.Signals: ...


class Intake:
    def __init__(
        self,
        site: Site,
        consumer: Consumer,
        clock: Callable[[], float],
        wake: Callable[[], None] = lambda: None,
        rate_hz: int | None = None,
        keyring: Keyring | None = None,
    ) -> None:
        """`wake` asks for `drain` to be called soon. `clock` is read only when a configuration comes."""
        self._consumer, self._clock, self._rate_hz = consumer, clock, rate_hz or site.gateway.rate_hz
        self._keyring = keyring or Keyring()
        self.feeds: list[Feed] = []
        self.machines: Lane | None = None
        self.signals: Lane | None = None
        self.permissive: DigitalPermissive | None = None
        self.backlog = Backlog(wake)
        self._deriver: signals.Signals | None = None
        self._points: list[Point] = []
        self._in_lane: list[signals.Watched] = []
        self._layouts: dict[str, Layout] = {}  # each source's latest, which outlasts a change of its address
        self._numbers, self._changed_s, self._holds_feedback = itertools.count(), math.inf, False
        self._fleet_clock = FleetClock()
        self._past_limit: set[str] = set()  # stations
        self._take(site, self.feeds_for(site))

    def feeds_for(self, site: Site) -> list[Feed]:
        """The present ones where the connection is the same, and new ones. It changes nothing."""
        present = {connection(feed.source): feed for feed in self.feeds}
        return [
            present.get(connection(source))
            or Feed(next(self._numbers), source, self._on_config, self._on_data, self._keyring)
            for source in site.sources
        ]

    def left_without_source(self, feeds: Sequence[Feed]) -> list[str]:
        """The machines or feedback signals that have a source now, and none among `feeds`."""
        if not (lane := self.machines):
            return []
        rows = set().union(*map(lane.rows_of, lane.taps)).difference(*(lane.rows_of(feed.number) for feed in feeds))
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
        self._rate_hz, self._holds_feedback = rate_hz or site.gateway.rate_hz, hold_feedback and bool(self.machines)
        self._take(site, feeds)
        for feed in feeds:
            self._bind(feed, now_s)
        if self.machines:
            self.machines.aligner.wait_s = site.gateway.wait_s
        self._start_lanes(now_s)

    def poll(self, now_s: float, health: np.ndarray | None = None) -> None:
        """Call it every few hundredths of a second, with the codes that the consumer gave the machines' points."""
        if abs(now_s - self._changed_s) > GATHER_S and self._changed_s < math.inf:
            self._start_lanes(now_s)
        self._fleet_clock.poll(now_s)
        for lane in filter(None, (self.machines, self.signals)):
            if lane.aligner.tick / lane.rate_hz > now_s + self._fleet_clock.max_lead_s + REWIND_S:
                log.warning("%s", "the timestamps had run ahead and are back: starting afresh")
                lane.aligner.rewind()
            lane.aligner.poll(self.backlog.time_s(now_s) if lane is self.signals else now_s)
        # One at a time, so that hundreds of them hold up no frame.
        if feed := next((each for each in self.feeds if each.watch and each.watch.is_full), None):
            feed.learn(now_s)
            self._bind(feed, now_s)
        self._review(now_s, health)

    def drain(self) -> bool:
        """Serves a few queued frames. Returns whether more wait."""
        lane = self.signals
        for feed, layout, frame, arrival_s, counted in self.backlog.take():
            if lane is None or layout is not feed.layout or feed.number not in lane.taps:
                dropped: str | None = "starting"
            elif counted:
                time_s = layout.decode_time(frame)
                ahead = time_s - arrival_s > self._fleet_clock.max_lead_s
                dropped = "future" if ahead else lane.add(feed.number, frame, time_s, arrival_s)
            else:
                dropped = self._align(lane, feed, frame, layout.decode_time(frame), arrival_s)
            if dropped and not counted:
                feed.discard(dropped)
            elif dropped == "late":  # it served the machines, and was lost to the signals
                feed.on_drop(dropped)
        return bool(self.backlog)

    def _take(self, site: Site, feeds: list[Feed]) -> None:
        layouts = {source.name: self._layouts.get(source.name) for source in site.sources}
        for feed, source in zip(feeds, site.sources, strict=True):
            feed.source, feed.status.name = source, source.name
            layouts[source.name] = feed.layout or layouts[source.name]
        self._site, self.feeds, self._layouts = site, feeds, {name: each for name, each in layouts.items() if each}
        self._configured = sum(feed.layout is not None for feed in feeds)
        self._reviews = deque((feed, -math.inf, -math.inf) for feed in feeds)
        machines = [generator_point(generator) for generator in site.generators]
        self._points = self._points if site.is_field else machines
        self._watchlist = Watchlist(site)
        for source in (source for source in site.sources if source.name in self._layouts):
            self._watchlist.note(source, self._layouts[source.name])
        if not (site.permissive and site.permissive.digital):
            self.permissive = None
        elif self.permissive is None or self.permissive.wanted != site.permissive:
            self.permissive = DigitalPermissive(site.permissive)

    def missing(self) -> dict[str, str]:
        """For each generator that no source carries: why."""
        lane = self.machines
        faults = {name: why for each in lane.faults.values() for name, why in each.items()} if lane else {}
        points = lane.unbound() if lane else self._points
        return {point.name: faults.get(point.name) or self._why_missing(point) for point in points}

    def _why_missing(self, point: Point) -> str:
        if self._configured < len(self.feeds):
            return f"no connected source carries station {point.station!r}"
        names = [station.name for feed in self.feeds if feed.layout for station in feed.layout.config.stations]
        idcode = "" if point.station_idcode is None else f" with IDCODE {point.station_idcode}"
        return f"no source carries station {point.station!r}{idcode}{suggestion(point.station, names)}"

    def _on_data(self, feed: Feed, frame: bytes, arrival_s: float) -> None:
        layout, machines = feed.layout, self.machines
        assert layout is not None and len(frame) == layout.frame_bytes  # the compiled loops check nothing
        if self.permissive and feed.number in self.permissive.sources:
            self.permissive.read(feed.number, layout.decode(frame), arrival_s)
        counted = False
        if machines and feed.number in machines.taps:
            counted = True
            if dropped := self._align(machines, feed, frame, layout.decode_time(frame), arrival_s):
                feed.discard(dropped)
        if self.signals and feed.number in self.signals.taps:
            self.backlog.put((feed, layout, frame, arrival_s, counted))
        elif not counted:
            feed.discard("starting" if self._changed_s < math.inf else "unused")

    def _align(self, lane: Lane, feed: Feed, frame: bytes, time_s: float, arrival_s: float) -> str | None:
        feed.status.delay_s = delay_s = arrival_s - time_s
        feed.status.delay.observe(delay_s)
        if self._fleet_clock.is_ahead(feed.number, -delay_s):
            return "future"
        return lane.add(feed.number, frame, time_s, arrival_s)

    def _on_config(self, feed: Feed) -> None:
        assert feed.layout is not None
        now_s, self._layouts[feed.source.name] = self._clock(), feed.layout
        self._configured = sum(each.layout is not None for each in self.feeds)
        self._watchlist.note(feed.source, feed.layout)
        self._bind(feed, now_s)
        self._changed_s = min(self._changed_s, now_s) if self.signals is None else now_s
        if self._configured == len(self.feeds):
            self._start_lanes(now_s)

    def _bind(self, feed: Feed, now_s: float) -> None:
        if not feed.layout:
            return
        source = feed.source
        if self.permissive:
            self.permissive.bind(feed.number, feed.layout, source.use_modified_data)
        for lane in filter(None, (self.machines, self.signals)):
            controls = lane is self.machines and self._site.gateway.mode != "monitor"
            use = StreamUse(
                feed.layout, source.ignore_time_quality, controls and not source.use_modified_data, feed.traits
            )
            if lane.bind(feed.number, use, now_s):
                for name, fault in lane.faults[feed.number].items():
                    log.error("%s: %s: %s", source.name, name, fault)

    def _start_lanes(self, now_s: float) -> None:
        self._changed_s, lanes = math.inf, (self.machines, self.signals)
        if not self._site.is_field:
            self._start_machines(self._points, ())
        elif not self._holds_feedback:
            stations = [station for layout in self._layouts.values() for station in layout.config.stations]
            chosen = field_feedback.choose(self._watchlist.all(), self._site.control.signals, stations)
            self._start_machines(field_feedback.points(chosen), field_feedback.described(chosen))
        self._start_signals()
        if (self.machines, self.signals) != lanes:
            for feed in self.feeds:
                self._bind(feed, now_s)
        for name, why in self.missing().items():
            log.warning("%s: %s", name, why)
        unwatched = [] if self._site.is_field else [each.point for each in self._watchlist.listed]
        for point in self.signals.unbound() if self.signals else unwatched:
            log.warning("%s: no connected source gives this signal from station %r", point.name, point.station)

    def _start_machines(self, points: list[Point], feedback: Sequence[FeedbackSignal]) -> None:
        """Anew when a station has come late or the site has changed. The others go on where they are, at their rate."""
        before, self._points = self.machines, points
        if before and before.points == points:
            return
        if facts := self._rate_and_nominal(points):
            rate_hz = before.rate_hz if before else facts[0]
            emit = self._consumer.start_machines(rate_hz, facts[1], feedback)
            self.machines = Lane(points, rate_hz, self._site.gateway.wait_s, emit, MIN_RATE_HZ)
            self.machines.aligner.tick = before.aligner.tick if before else -1
        else:
            self.machines = None

    def _start_signals(self) -> None:
        fed_back = {point.name for point in self._points}
        watched = [each for each in self._watchlist.all() if each.point.name not in fed_back]
        self._past_limit = {each.point.station for each in watched[signals.MAX_SIGNALS :]}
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
        wait_s += LAST_READ_S * (len(self.feeds) >= MANY_SOURCES)
        self.signals = Lane(deriver.points, rate_hz, wait_s, deriver.step)
        if before:  # the last frames are served again: they complete the open instants, and settle the angles
            deriver.given_until = before.aligner.tick
            self.backlog.serve_again()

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

    def _review(self, now_s: float, health: np.ndarray | None) -> None:
        """A few sources at a time, so that hundreds of them hold up no frame."""
        monitored = None
        for _ in range(min(REVIEWS_A_POLL, len(self._reviews))):
            feed, looked_s, reviewed_s = self._reviews[0]
            if 0 <= now_s - looked_s < REVIEW_S:
                return
            elapsed_s = now_s - reviewed_s if 0 < now_s - reviewed_s < math.inf else REVIEW_S
            if elapsed_s * (feed.status.rate_hz or math.inf) >= REVIEW_FRAMES or reviewed_s == -math.inf:
                if monitored is None and self._deriver:
                    monitored = self._deriver.health()
                feed.review(now_s, elapsed_s, self._findings(feed, health, monitored))
                reviewed_s = now_s
            feed.gather(READ_EVERY_S if self._may_wait(feed) else 0.0)
            self._reviews.popleft()
            self._reviews.append((feed, now_s, reviewed_s))

    def _may_wait(self, feed: Feed) -> bool:
        """Whether nothing that is in a hurry takes this source's frames: control, the permissive or an output."""
        controls = self.machines and feed.number in self.machines.taps
        permits = self.permissive and feed.number in self.permissive.sources
        return len(self.feeds) >= MANY_SOURCES and not (self._site.outputs or controls or permits)

    def _too_old(self, feed: Feed) -> str:
        """Why control can use none of a source's frames, though they make instants; or empty."""
        max_age_s = self._site.supervisor.max_age_s
        if self._site.gateway.mode == "monitor" or (feed.status.delay_s or 0.0) <= max_age_s or feed.is_catching_up:
            return ""
        return f"its frames come over {max_age_s:g} s after their timestamps, too late for control"

    def _findings(self, feed: Feed, health: np.ndarray | None, monitored: np.ndarray | None) -> PointFindings:
        findings, stations = PointFindings(), feed.layout.config.stations if feed.layout else ()
        if self.machines:
            known = health is not None and len(health) == len(self.machines.points)
            findings.add_lane(self.machines, feed.number, health if known else None, self._too_old(feed))
        if self.signals:
            findings.add_lane(self.signals, feed.number, monitored)
        if self._past_limit:
            why = f"only {signals.MAX_SIGNALS} signals are monitored"
            findings.add_faults({each.name: why for each in stations if each.name in self._past_limit})
        permits = self.permissive and feed.number in self.permissive.sources
        if not (findings.stations or findings.faults or permits or self._changed_s < math.inf):
            findings.faults = {each.name: "no table of the site file uses this source" for each in stations}
        return findings
