"""Decides when an event record is made, and hands it to the state folder's thread."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from importlib.metadata import version
from pathlib import Path

import numpy as np

from wadc.controller.supervision.supervisor import IN_LOOP, Cause, State
from wadc.gateway.loop.pipeline import Pipeline
from wadc.gateway.state.event_record import (
    MANUAL,
    SUFFIX,
    TRIP,
    Event,
    PipelineRecord,
    SignalRecord,
    Trigger,
    save_event,
)
from wadc.gateway.state.folder import STAMP, StateFolder
from wadc.gateway.state.pre_event import PipelineHistory, SignalHistory
from wadc.site import Site
from wadc.support.disk import next_path, numbered, prune
from wadc.support.text import utc

MAX_RECORD_BYTES = 100_000_000
MAX_TRIGGERS = 100
MAX_TICK_S = 1.0  # the recorder's clock counts no more for one call, whatever the host's does


@dataclass
class Pending:
    number: int
    triggers: list[Trigger]
    until_s: float
    path: Path | None = None  # chosen by the thread, on the first write


class Recorder:
    """Trips, pauses that open the loop and saturation trigger a record by themselves."""

    def __init__(self, folder: StateFolder, site: Site) -> None:
        self.nominal_hz = 60.0
        self._folder, self._release = folder, version("wadc")
        self.follow_site(site)
        self._tape: PipelineHistory | None = None
        self._signals = SignalHistory((), ())
        self._pending: Pending | None = None
        self._count = 0
        self._clock_s, self._now_s, self._tidied_s = 0.0, math.nan, 0.0
        self._state = State.STARTING

    def follow_site(self, site: Site) -> None:
        """If the pipeline would act otherwise with it, `untap` first: a record must replay with its own site."""
        self.settings, self._site = site.record, site.model_dump_json(by_alias=True, exclude={"gateway": {"state_dir"}})
        self._max_bytes = min(MAX_RECORD_BYTES, self._folder.layout.budget_bytes("events") // 2)

    @property
    def has_data(self) -> bool:
        return bool(self._tape or self._signals)

    def tap(self, pipeline: Pipeline) -> PipelineHistory:
        """From now on call the tape's `step`, `idle` and `command`, never the pipeline's."""
        self.untap()
        self._state = pipeline.supervisor.state
        self._tape = PipelineHistory(pipeline, self._max_bytes, lambda: self._clock_s, self._after_call)
        return self._tape

    def untap(self) -> None:
        if self._tape:
            self.finish()
        self._tape = None

    def name_signals(self, names: Sequence[str], units: Sequence[str]) -> None:
        """The columns of the blocks to come."""
        if (list(names), list(units)) != (self._signals.names, self._signals.units):
            if self._signals:
                self.finish()
            self._signals = SignalHistory(names, units)

    def add_signals(self, start_s: float, rate_hz: float, values: np.ndarray) -> None:
        """`values` is [samples, signals]. It is kept, not copied."""
        self._signals.add(start_s, rate_hz, values)
        self._tidy()

    def tick(self, now_s: float) -> None:
        """Needed a few times a second only while no pipeline is tapped."""
        elapsed_s, self._now_s = now_s - self._now_s, now_s
        if elapsed_s > 0:
            self._clock_s += min(elapsed_s, MAX_TICK_S)
        if self._clock_s - self._tidied_s >= 0.1:
            self._tidy()

    def trigger(self, kind: str, text: str, now_s: float) -> None:
        """Triggers during a record join it. A trip also lengthens it, and is written at once in case of a kill."""
        trigger, until_s = Trigger(now_s, kind, text), self._clock_s + self.settings.after_s
        if self._pending is None:
            self._count += 1
            self._pending = Pending(self._count, [], until_s)
        pending = self._pending
        first_trip = kind == TRIP and all(earlier.kind != TRIP for earlier in pending.triggers)
        if kind == MANUAL:  # the operator was promised what follows
            pending.until_s = until_s
        if first_trip or len(pending.triggers) < MAX_TRIGGERS:
            pending.triggers.append(trigger)
        if first_trip:
            pending.until_s = until_s
            self._submit(pending, complete=False)

    def finish(self) -> None:
        """Write the record in progress as far as it has got. Call it before closing the folder."""
        if pending := self._pending:
            self._pending = None
            self._submit(pending, complete=self._clock_s >= pending.until_s)

    def _after_call(self, now_s: float) -> None:
        assert self._tape is not None
        self.tick(now_s)
        pipeline = self._tape.pipeline
        supervisor = pipeline.supervisor
        if supervisor.state != self._state:
            before, self._state = self._state, supervisor.state
            if supervisor.state == State.TRIPPED and supervisor.cause != Cause.LATCHED and before != State.PROBING:
                self.trigger(TRIP, supervisor.harm_text, now_s)
            elif before == State.PROBING and supervisor.probe_fault:
                self.trigger("probe", f"the probe was stopped: {supervisor.probe_fault}", now_s)
            elif supervisor.state == State.PAUSED and before in IN_LOOP:
                self.trigger("pause", supervisor.reason, now_s)
        if (
            self._pending is None
            and self._state in IN_LOOP
            and True in (saturated := pipeline.output.saturated.tolist())
        ):
            name = pipeline.actuator_names[saturated.index(True)]
            self.trigger("saturation", f"the actuator {name} reached its limit", now_s)

    def _tidy(self) -> None:
        self._tidied_s = self._clock_s
        tapes: list[PipelineHistory | SignalHistory] = [tape for tape in (self._tape, self._signals) if tape]
        each_bytes = self._max_bytes // max(len(tapes), 1)
        if self._pending and (
            self._clock_s >= self._pending.until_s or any(tape.size_bytes > each_bytes for tape in tapes)
        ):
            self.finish()
        if self._pending is None:
            for tape in tapes:
                tape.trim(self.settings.before_s, each_bytes // 2)

    def _submit(self, pending: Pending, complete: bool) -> None:
        take = self._tape.cut() if self._tape else None
        signals = self._signals.cut() if self._signals else None
        if take or signals:
            event = Event([*pending.triggers], self._site, self.nominal_hz, self._release, complete)
            job = partial(self._write, pending, event, take, signals)
            # On a full disk the records wait in memory; a few places are kept for trips and designs.
            spare = 0 if event.main.kind == TRIP else 5
            if not self._folder.bulk.submit(f"event record {pending.number}", job, spare):
                first = event.triggers[0]
                self._folder.journal.write(first.time_s, "gap", f"an event record was lost: {first.text}")

    def _write(
        self,
        pending: Pending,
        event: Event,
        take: Callable[[], PipelineRecord] | None,
        signals: Callable[[], SignalRecord] | None,
    ) -> None:
        layout, is_new, main = self._folder.layout, pending.path is None, event.main
        label = f"{utc(main.time_s, STAMP)}-{re.sub('[^a-z]+', '_', main.kind)}"
        layout.events.mkdir(0o750, exist_ok=True)
        path = pending.path or next_path(layout.events, label, SUFFIX)
        save_event(path, replace(event, take=take() if take else None, signals=signals() if signals else None))
        pending.path = path
        if is_new:
            self._folder.journal.write(main.time_s, "record", f"{path.name} holds: {main.text}", file=path.name)
        # Trips have a budget of their own, so that a flapping link cannot push them out.
        kin = [
            old for _, old in numbered(layout.events, SUFFIX) if old.stem.endswith(f"-{TRIP}") == (main.kind == TRIP)
        ]
        prune(kin, layout.budget_bytes("events") - self._max_bytes)
