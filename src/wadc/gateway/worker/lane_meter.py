"""One lane's window in the analyst: its mode meter, and when that is next due."""

import math
from dataclasses import replace

import numpy as np

from wadc.estimator import ModeMeter
from wadc.estimator.modes import Mode
from wadc.estimator.results import Estimate
from wadc.gateway.messages.assessment import Setup
from wadc.gateway.messages.blocks import CONTROL_LANE, Block
from wadc.gateway.messages.instant import COLUMNS
from wadc.gateway.worker.loop_history import LoopHistory
from wadc.gateway.worker.present_damping import PresentDamping
from wadc.site import Site
from wadc.site.machines import alarm_levels, machines
from wadc.support.checkpoint import Arrays, nest, unnest

HISTORY_PERIOD_S = 60.0  # between estimates, while old frames come faster than real time
REWIND_S = 2.0


class LaneMeter:
    def __init__(self, site: Site, setup: Setup) -> None:
        self.setup, self._period_s = setup, site.estimator.period_s
        of_machines = setup.lane == CONTROL_LANE and bool(site.generators)
        self._terminal_signals = [setup.names.index(name) for name in setup.terminals]
        self.meter = ModeMeter(
            setup.names,
            setup.rate_hz,
            site.estimator.window_s,
            method=site.estimator.method if of_machines else "subspace",
            machines=machines(site) if of_machines else None,
            units=setup.units,
            nominal_hz=setup.nominal_hz,
            levels=alarm_levels(site),
            terminals=setup.terminals,
        )
        self.estimate = Estimate(reason="not yet: no data")  # of the whole window
        self.present = self.estimate  # of its part that tells of the grid and the loop as they are now
        self._present = PresentDamping(self.meter, alarm_levels(site))
        self._ramp_s = site.supervisor.ramp_s
        self._seeks_change = setup.lane == CONTROL_LANE and site.gateway.mode == "control"
        self.known: dict[str, Mode] = {}  # by id, also a mode that only its alarm remembers
        self.end_s = self._estimated_s = -math.inf
        self.usable_s = -math.inf  # the end of the last block that held any usable sample
        self._catching_up = False

    def is_rewound_by(self, block: Block) -> bool:
        """Whether the window holds times that are yet to come, from a clock that was wrong."""
        return (
            block.end_s < self.end_s - REWIND_S
            and block.end_s + block.columns["delay_s"][-1, 0] < self.end_s - REWIND_S
        )

    def push(self, block: Block, ambient: bool = True) -> Block | None:
        """Returns the part that was new. A source may repeat history that a restored window already holds.

        A probe is not `ambient`: the meter would take its sines for modes.
        """
        if block.end_s < self.end_s + 0.5 / block.rate_hz:
            return None
        if block.start_s < self.end_s + 0.5 / block.rate_hz:
            known = round((self.end_s - block.start_s) * block.rate_hz) + 1
            columns = {name: column[known:] for name, column in block.columns.items()}
            block = replace(block, start_s=block.start_s + known / block.rate_hz, columns=columns)
        self.end_s, delays_s = block.end_s, block.columns["delay_s"][:, 0]
        self._catching_up = delays_s[-1] > 2 and delays_s[0] - delays_s[-1] > 0.3 * (block.end_s - block.start_s)
        signals = block.columns["signals"]
        if np.isfinite(signals).any():
            self.usable_s = self.end_s
        if not ambient:
            return block
        self.meter.push(block.start_s, signals)
        if terminals := len(self.setup.terminals):
            values = block.columns["values"].reshape(len(signals), terminals, COLUMNS)
            phasors = np.ascontiguousarray(values[..., :4]).view(complex)
            if self.setup.lane == CONTROL_LANE:
                phasors = np.where(np.isfinite(signals[:, self._terminal_signals])[..., None], phasors, np.nan)
            self.meter.push_phasors(block.start_s, phasors[..., 0], phasors[..., 1])
        return block

    @property
    def due(self) -> bool:
        period_s = HISTORY_PERIOD_S if self._catching_up else self._period_s
        return self.end_s > self._estimated_s and self.end_s - self._estimated_s >= period_s - 0.25

    def update(self, loop: LoopHistory) -> None:
        self._estimated_s = self.end_s
        self.estimate = self.meter.estimate()
        spans, seeks_change = loop.present_spans(self._ramp_s), self._seeks_change and not self._catching_up
        self._present.design = loop.design
        self.present = self._present.estimate(self.estimate, spans, loop.closed, seeks_change)
        alarmed = {alarm.name.partition(":")[2] for alarm in self.meter.alarms}
        self.known = {key: mode for key, mode in self.known.items() if key in alarmed}
        self.known |= {mode.id: mode for mode in self.estimate.modes}

    def note_change(self) -> None:
        """The loop or the grid is not what it was, so the data until now no longer tells of the present."""
        self._present.changed_s = self.end_s

    def snapshot(self) -> Arrays:
        times = {"end_s": np.array(self.end_s), "changed_s": np.array(self._present.changed_s)}
        return {**times, **nest("meter", self.meter.snapshot())}

    def restore(self, stored: Arrays) -> bool:
        """False when nothing is stored. Stations may have come and gone: the others keep their past."""
        if not stored:
            return False
        self.meter.restore(unnest("meter", stored))
        self.end_s = self.usable_s = float(stored["end_s"])
        self._estimated_s = self.end_s - self._period_s
        self._present.changed_s = float(stored.get("changed_s", -math.inf))
        return True
