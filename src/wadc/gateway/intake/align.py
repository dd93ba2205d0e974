"""Gathers many sources' frames into instants, in the order of their timestamps. No I/O, and no clock of its own."""

import heapq
import math
from collections import OrderedDict
from collections.abc import Callable, Sized
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from wadc.gateway.messages.instant import Instant

OLD_S = 1.0  # older frames are history, which no setpoint waits for
HISTORY_WAIT_S = 1.0
SILENT_S = 0.25  # a source that is quiet for so long, while others are not, is no longer waited for
OVERTAKEN_PERIODS = 1.5  # how long a frame may trail the one after it
REMEMBERED_INSTANTS = 256  # after their release, to tell a duplicate from a late frame
MAX_OPEN_INSTANTS, MAX_OPEN_POINTS = 4096, 1_000_000
LARGEST_KEPT = 1024  # a longer piece is decoded as it comes: that bounds the memory, and spreads the work

AnyPiece = TypeVar("AnyPiece", bound=Sized)  # one source's share of an instant, not yet decoded


@dataclass(slots=True)
class _Slot:
    instant: Instant | None  # None once it has been released
    opened_s: float
    wait_s: float
    lacking: int
    offered: int = 0  # points, good or not, and perhaps the same from two sources
    pieces: list = field(default_factory=list)
    heard: set[int] = field(default_factory=set)
    quorum_s: float = math.inf  # when half of the expected sources had come


class Aligner(Generic[AnyPiece]):
    """An instant leaves as soon as it is whole, or `wait_s` after half of its sources have come, behind all before it.

    The wait does not start with the first frame, so one early clock hurries nobody, and one late clock holds nobody.
    Pieces are kept until they could make the instant whole. `fill` then decodes them together, and says how many points
    became good.
    """

    def __init__(
        self,
        points: int,
        rate_hz: float,
        wait_s: float,
        fill: Callable[[list[AnyPiece], Instant], int],
        emit: Callable[[Instant], None],
    ) -> None:
        self._fill, self.slower_s = fill, 0.0  # on top of the wait, for a station that is slower than its stream
        self._points, self._rate_hz, self.wait_s, self._emit = points, rate_hz, wait_s, emit
        self._capacity = max(64, min(MAX_OPEN_INSTANTS, MAX_OPEN_POINTS // max(points, 1)))
        self._open: dict[int, _Slot] = {}
        self._order: list[int] = []
        self._released: OrderedDict[int, _Slot] = OrderedDict()
        self._expected: set[int] = set()
        self._heard_s: dict[int, float] = {}
        self._deadlines: list[tuple[float, int]] = []  # a heap: by that time, all up to that tick must leave
        self._overdue_tick, self._polled_s = -1, -math.inf
        self._spare: Instant | None = None  # made between frames, so that the first frame of an instant need not wait
        self.tick = -1  # the last released

    def expect(self, source: int, now_s: float) -> None:
        self._expected.add(source)
        self._heard_s[source] = now_s

    def forget(self, source: int) -> None:
        self._expected.discard(source)

    def add(self, source: int, tick: int, piece: AnyPiece, points: int, now_s: float) -> str | None:
        """Returns why the frame was dropped, if it was."""
        if tick <= self.tick:
            return self._too_late(source, tick, now_s)
        slot = self._open.get(tick) or self._start(tick, now_s)
        heard, instant, expected = slot.heard, slot.instant, self._expected
        if source in heard:
            return "duplicate"
        assert instant is not None
        heard.add(source)
        expected.add(source)
        self._heard_s[source] = instant.arrival_s = now_s
        slot.pieces.append(piece)
        slot.offered += points
        if slot.offered >= self._points or len(piece) > LARGEST_KEPT:
            self._decode(slot)
        whole = not slot.lacking or (len(heard) >= len(expected) and expected <= heard)
        if slot.quorum_s > now_s and (whole or 2 * len(heard) >= len(expected)):
            slot.quorum_s = now_s
            heapq.heappush(self._deadlines, (now_s + slot.wait_s, tick))
        if (
            whole and tick != self.tick + 1 and slot.wait_s == self.wait_s + self.slower_s
        ):  # the frame before may yet come
            grace_s = OVERTAKEN_PERIODS / self._rate_hz if self.tick >= 0 else 0.0
            heapq.heappush(self._deadlines, (now_s + grace_s, tick))
        if whole or len(self._order) > self._capacity:
            self._release(now_s)
        return None

    def poll(self, now_s: float) -> None:
        if now_s < self._polled_s - SILENT_S:  # the host's clock was put back, and every deadline with it
            self._deadlines = [(now_s, max(self._open, default=-1))]
            self._heard_s = dict.fromkeys(self._heard_s, now_s)
        self._polled_s, self._spare = now_s, self._spare or Instant.missing(-1, self._points)
        if self._order and now_s - (head := self._open[self._order[0]]).opened_s > head.wait_s:
            self._give_up_on_the_silent(head, now_s)
        self._release(now_s)

    def fill_all(self) -> None:
        for slot in self._open.values():
            self._decode(slot)

    def rewind(self) -> None:
        """Starts afresh, after a clock has been put right."""
        for pending in (self._open, self._order, self._released, self._deadlines):
            pending.clear()
        self.tick = self._overdue_tick = -1

    def _decode(self, slot: _Slot) -> None:
        if slot.pieces and slot.instant:
            slot.lacking -= self._fill(slot.pieces, slot.instant)
            slot.pieces.clear()

    def _start(self, tick: int, now_s: float) -> _Slot:
        wait_s = max(self.wait_s, HISTORY_WAIT_S) if now_s - tick / self._rate_hz > OLD_S else self.wait_s
        instant, self._spare = self._spare or Instant.missing(tick, self._points), None
        instant.tick = tick
        slot = self._open[tick] = _Slot(instant, now_s, wait_s + self.slower_s, self._points)
        heapq.heappush(self._order, tick)
        return slot

    def _give_up_on_the_silent(self, slot: _Slot, now_s: float) -> None:
        limit_s = now_s - max(SILENT_S, slot.wait_s)
        self._expected -= {source for source in self._expected - slot.heard if self._heard_s[source] < limit_s}

    def _release(self, now_s: float) -> None:
        while self._deadlines and self._deadlines[0][0] <= now_s:
            self._overdue_tick = max(self._overdue_tick, heapq.heappop(self._deadlines)[1])
        while self._order:
            tick = self._order[0]
            slot = self._open[tick]
            if not (self.tick in (-1, tick - 1) and (not slot.lacking or self._expected <= slot.heard)):
                deserted = now_s - slot.opened_s > slot.wait_s + HISTORY_WAIT_S  # half never came
                if not (tick <= self._overdue_tick or deserted or len(self._order) > self._capacity):
                    return
                self._give_up_on_the_silent(slot, now_s)
            self.tick = heapq.heappop(self._order)
            self._released[tick] = self._open.pop(tick)
            if len(self._released) > REMEMBERED_INSTANTS:
                self._released.popitem(last=False)
            self._decode(slot)
            instant, slot.instant = slot.instant, None
            slot.quorum_s = min(slot.quorum_s, now_s)
            assert instant is not None
            self._emit(instant)

    def _too_late(self, source: int, tick: int, now_s: float) -> str:
        slot = self._released.get(tick)
        if slot is None:
            return "late"
        if source in slot.heard:
            return "duplicate"
        if now_s - slot.quorum_s <= slot.wait_s:  # it would have been in time, had it been waited for
            self.expect(source, now_s)
        # A second path may trail the first, and still serve when that one fails. One that brings history cannot.
        return "late" if slot.lacking or now_s - slot.quorum_s > max(slot.wait_s, OLD_S) else "redundant"
