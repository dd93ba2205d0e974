"""The frames that wait for the signals' lane, in bounded memory. The oldest are shed first."""

from collections import deque
from collections.abc import Callable

from wadc.c37118 import Layout
from wadc.gateway.intake.feed import Feed

MAX_QUEUED_BYTES, BYTES_OF_OVERHEAD = 16_000_000, 300
BATCH_BYTES = 6000  # some sixteen small frames, or one large one
SERVED_AGAIN_S = 1.0

Queued = tuple[Feed, Layout, bytes, float, bool]  # with its arrival, and whether its use has been counted already


class Backlog:
    def __init__(self, wake: Callable[[], None]) -> None:
        self.shed = self._bytes = 0
        self._wake = wake
        self._queue: deque[Queued] = deque()
        self._served: deque[list[Queued]] = deque()  # lately, for a new lane to take up where the old one stood

    def __bool__(self) -> bool:
        return bool(self._queue)

    def put(self, queued: Queued) -> None:
        if not self._queue:
            self._wake()
        self._queue.append(queued)
        self._bytes += len(queued[2]) + BYTES_OF_OVERHEAD
        while self._bytes > MAX_QUEUED_BYTES:
            feed, _, frame, _, counted = self._queue.popleft()
            self._bytes -= len(frame) + BYTES_OF_OVERHEAD
            self.shed += 1
            if not counted:
                feed.discard("shed")

    def take(self) -> list[Queued]:
        queue, batch, taken = self._queue, [], 0
        while queue and taken < BATCH_BYTES:
            batch.append(queued := queue.popleft())
            taken += len(queued[2]) + BYTES_OF_OVERHEAD
        if batch:
            self._bytes -= taken
            self._served.append(batch)
        return batch

    def time_s(self, now_s: float) -> float:
        """The time for the lane that it serves: frames that wait here are not late."""
        while self._served and not 0 <= now_s - self._served[0][-1][3] < SERVED_AGAIN_S:
            self._served.popleft()
        return self._queue[0][3] if self._queue else now_s

    def serve_again(self) -> None:
        again = [(*queued[:4], True) for batch in self._served for queued in batch]
        self._served.clear()
        self._queue.extendleft(reversed(again))
        self._bytes += sum(len(queued[2]) + BYTES_OF_OVERHEAD for queued in again)
        self._wake()
