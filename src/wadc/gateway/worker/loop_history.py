"""When the loop was closed, so that data taken with control is never mixed with data taken without."""

import math

import numpy as np

from wadc.controller.runtime.design import Design
from wadc.support.checkpoint import Arrays

PAUSE_S = 7.0  # a shorter pause is part of how the closed loop behaves, and is measured with it
INTERLUDE_S = 30.0  # a shorter spell in the other state is cut out, and the data before it still counts

Span = tuple[float, float]  # its start and end, in the frames' time


class LoopHistory:
    """`stored` is an earlier `snapshot`."""

    def __init__(self, stored: Arrays) -> None:
        self._closed: list[Span] = [
            (start_s, end_s) for start_s, end_s in np.asarray(stored.get("closed_s", ())).tolist()
        ]
        if "acted_s" in stored and "closed_s" not in stored:  # earlier releases kept only the last setpoint's time
            self._closed = [(-math.inf, float(stored["acted_s"]))]
        self._now_s = -math.inf
        self.design: Design | None = None  # the latest

    @property
    def closed(self) -> bool:
        return bool(self._closed) and 0 <= self._now_s - self._closed[-1][1] < PAUSE_S

    def push(self, start_s: float, end_s: float, acted: bool, window_s: float) -> None:
        """Takes each block of any lane, and whether feedback moved an actuator in it."""
        self._now_s = max(self._now_s, end_s)
        if acted:
            goes_on = self._closed and start_s - self._closed[-1][1] < PAUSE_S
            self._closed.append((self._closed.pop()[0] if goes_on else start_s, end_s))
        self._closed = [span for span in self._closed if span[1] > end_s - window_s]

    def rewind(self, now_s: float) -> None:
        """Drops what lies in the future, after the frames' clock was set back."""
        self._now_s = now_s
        self._closed = [(start_s, min(end_s, now_s)) for start_s, end_s in self._closed if start_s < now_s]

    def present_spans(self, ramp_s: float) -> list[Span]:
        """The spans, oldest first, in which the loop was as it is now. Closed, they begin at full gain."""
        edges_s = [-math.inf, *(edge_s for span in self._closed for edge_s in span)]
        if self.closed:
            edges_s = edges_s[1:-1]
        spans = list(zip(edges_s[::2], [*edges_s[1::2], math.inf], strict=True))
        first = len(spans) - 1
        while first and spans[first][0] - spans[first - 1][1] < INTERLUDE_S:
            first -= 1
        return [(start_s + ramp_s * self.closed, end_s) for start_s, end_s in spans[first:]]

    def snapshot(self) -> Arrays:
        return {"closed_s": np.array(self._closed)}
