"""The recent past of the pipeline and of the monitored signals, in bounded memory."""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from wadc.controller.runtime.design import Design
from wadc.gateway.loop.pipeline import Command, Feedback, Pipeline
from wadc.gateway.messages.instant import Instant
from wadc.gateway.state.event_record import (
    COMMAND,
    IDLE,
    STEP,
    Change,
    Order,
    PipelineRecord,
    SignalRecord,
    call_type,
    frame_type,
)
from wadc.support.checkpoint import Arrays

SEGMENT_CALLS = (32, 1024)  # the least and the most between two checkpoints


@dataclass
class Segment:
    """A checkpoint and the calls that followed. Rows are only added, so another thread may read those it knows of."""

    checkpoint: Arrays
    design: Design | None
    opening: Change
    begun_s: float
    calls: np.ndarray
    frames: np.ndarray
    commands: list[Command] = field(default_factory=list)
    changes: list[Change] = field(default_factory=list)
    call_count: int = 0
    frame_count: int = 0

    def so_far(self) -> "Segment":
        calls, frames = self.calls[: self.call_count], self.frames[: self.frame_count]
        return replace(self, calls=calls, frames=frames, commands=[*self.commands], changes=[*self.changes])


class PipelineHistory:
    """Stands in for a pipeline's `step`, `idle` and `command`. The setpoints have left before it notes anything."""

    def __init__(
        self, pipeline: Pipeline, max_bytes: int, clock: Callable[[], float], on_call: Callable[[float], None]
    ) -> None:
        self.pipeline, self._clock, self._on_call = pipeline, clock, on_call
        self._types = call_type(len(pipeline.actuator_names)), frame_type(len(pipeline.sensing.places))
        row_bytes = sum(kind.itemsize for kind in self._types)
        self._segment_calls = int(np.clip(max_bytes / 8 / row_bytes, *SEGMENT_CALLS))
        self._segment_bytes = self._segment_calls * row_bytes
        self._feedback = Feedback.healthy(len(pipeline.actuator_names))
        self._state = pipeline.supervisor.state
        self._segments: deque[Segment] = deque()
        self._begin_segment(0.0)

    def step(self, instant: Instant, now_s: float, feedback: Feedback) -> None:
        self.pipeline.step(instant, now_s, feedback)
        segment = self._segment
        segment.frames[segment.frame_count] = (instant.tick, instant.values, instant.quality, instant.arrival_s)
        segment.frame_count += 1
        self._note(STEP, now_s, feedback)

    def idle(self, now_s: float, feedback: Feedback) -> None:
        self.pipeline.idle(now_s, feedback)
        self._note(IDLE, now_s, feedback)

    def command(self, command: Command, now_s: float) -> None:
        self.pipeline.command(command, now_s)
        self._segment.commands.append(command)
        self._note(COMMAND, now_s, self._feedback)

    @property
    def size_bytes(self) -> int:
        return len(self._segments) * self._segment_bytes

    def trim(self, keep_s: float, max_bytes: int) -> None:
        """While a source catches up, `keep_s` of frames passes in less of the host's time."""
        segments = self._segments
        while len(segments) > 1:
            later_frames = sum(segment.frame_count for segment in segments) - segments[0].frame_count
            enough = later_frames >= keep_s * self.pipeline.rate_hz or self._clock() - segments[1].begun_s >= keep_s
            if not enough and self.size_bytes <= max_bytes:
                return
            segments.popleft()

    def cut(self) -> Callable[[], PipelineRecord]:
        """Cheap. What it returns does the copying, on any thread."""
        segments, pipeline = [segment.so_far() for segment in self._segments], self.pipeline
        return lambda: _splice(segments, pipeline)

    def _note(self, kind: int, now_s: float, feedback: Feedback) -> None:
        segment, output, supervisor = self._segment, self.pipeline.output, self.pipeline.supervisor
        segment.calls[segment.call_count] = (
            *(kind, now_s, feedback.available, feedback.delivered, feedback.delivered_at_s),
            *(feedback.permitted, feedback.transit_s, feedback.headroom, output.setpoints, output.enabled),
        )
        segment.call_count += 1
        self._feedback = feedback
        if supervisor.state != self._state:
            self._state = supervisor.state
            segment.changes.append(self._change(now_s))
        self._on_call(now_s)
        if segment.call_count == self._segment_calls:
            self._begin_segment(now_s)

    def _change(self, now_s: float) -> Change:
        return Change(now_s, str(self.pipeline.supervisor.state), self.pipeline.supervisor.reason)

    def _begin_segment(self, now_s: float) -> None:
        calls, frames = (np.zeros(self._segment_calls, kind) for kind in self._types)
        pipeline = self.pipeline
        self._segment = Segment(
            pipeline.snapshot(), pipeline.law.design, self._change(now_s), self._clock(), calls, frames
        )
        self._segments.append(self._segment)


def _splice(segments: list[Segment], pipeline: Pipeline) -> PipelineRecord:
    first, commands = segments[0], [command for segment in segments for command in segment.commands]
    named = [first.design, *(command.design for command in commands)]
    numbers = {design: number for number, design in enumerate(dict.fromkeys(filter(None, named)))}
    orders = [Order(c.kind, c.text, numbers[c.design] if c.design else None, c.step_s) for c in commands]
    calls, frames = (np.concatenate([getattr(segment, part) for segment in segments]) for part in ("calls", "frames"))
    changes = [first.opening._replace(time_s=float(calls["now_s"][0]))] if len(calls) else []
    changes += [change for segment in segments for change in segment.changes]
    designs = [design.to_array() for design in numbers]
    named_parts = pipeline.rate_hz, pipeline.sensing.places, pipeline.actuator_names
    return PipelineRecord(
        *named_parts, first.checkpoint, calls, frames, orders, designs, changes, pipeline.feedback_signals
    )


class SignalHistory:
    """Blocks of monitored signals, kept by reference."""

    def __init__(self, names: Sequence[str], units: Sequence[str]) -> None:
        self.names, self.units = list(names), list(units)
        self.size_bytes = 0
        self._span_s = 0.0
        self._blocks: deque[tuple[float, float, np.ndarray]] = deque()

    def __bool__(self) -> bool:
        return bool(self.size_bytes)

    def add(self, start_s: float, rate_hz: float, values: np.ndarray) -> None:
        self._blocks.append((start_s, rate_hz, values))
        self.size_bytes += values.nbytes
        self._span_s += len(values) / rate_hz

    def trim(self, keep_s: float, max_bytes: int) -> None:
        while len(self._blocks) > 1:
            _, rate_hz, values = self._blocks[0]
            later_s = self._span_s - len(values) / rate_hz
            if later_s < keep_s and self.size_bytes <= max_bytes:
                return
            self._blocks.popleft()
            self._span_s, self.size_bytes = later_s, self.size_bytes - values.nbytes

    def cut(self) -> Callable[[], SignalRecord]:
        blocks = [*self._blocks]

        def join() -> SignalRecord:
            time_s = np.concatenate([start_s + np.arange(len(values)) / rate_hz for start_s, rate_hz, values in blocks])
            return SignalRecord(self.names, self.units, time_s, np.concatenate([values for _, _, values in blocks]))

        return join
