"""Tests actuators with a small probe, and stores each verdict. A pass is what lets the gateway write to a device."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

from wadc.controller.runtime.probe import FADE_S, Probe
from wadc.gateway.actuator_test import signal
from wadc.gateway.actuator_test.acceptance import Acceptance, judge, overshoot
from wadc.gateway.actuator_test.response import SEGMENT_S, Trial
from wadc.gateway.messages.blocks import Block
from wadc.gateway.serve.operator import tested
from wadc.gateway.service.frame_path import ZERO_S, FramePath
from wadc.gateway.service.prober import PROGRESS_S, Prober, Progress
from wadc.gateway.state.layout import StatePaths
from wadc.gateway.state.probes import note_probe
from wadc.site import Actuator
from wadc.support.errors import JobFailed
from wadc.support.json import plain

MIN_TEST_S, MAX_TEST_S, USUAL_TEST_S = 20, 600, 30  # at full size; the least gives three windows to average
EARLY_S = FADE_S + SEGMENT_S + signal.PERIOD_S  # when two windows can first show a gain that is far too high

Journal = Callable[..., Awaitable[None]]  # takes a kind, a text and fields, and returns once they are on the disk


def rounds(actuators: Sequence[Actuator]) -> list[list[Actuator]]:
    """Readbacks can be judged all at once. A PMU could not tell one actuator's sines from another's."""
    together = [each for each in actuators if not each.generator]
    return [together] * bool(together) + [[each] for each in actuators if each.generator]


def announcement(actuator: Actuator, peak: float, seconds: float) -> str:
    """What a person confirms."""
    where = "0.2 to 3.8 Hz" if actuator.generator else "0.2 Hz"
    risk = actuator.endpoint.test_risk(peak) or "If nothing responds, it may try once more in the other word order."
    return (
        f"The test sends up to ±{peak:.3g} {actuator.quantity}, at {where}, for {seconds + 2 * FADE_S:g} s to the "
        f"actuator {actuator.name} ({actuator.endpoint}). {risk}"
    )


class ActuatorTesting:
    def __init__(self, path: FramePath, prober: Prober, journal: Journal) -> None:
        self._path, self._prober, self.journal = path, prober, journal

    async def run(
        self, actuators: Sequence[Actuator], peaks: Mapping[str, float], seconds: float, who: str, progress: Progress
    ) -> dict[str, Acceptance]:
        """One of the `rounds`, within the prober's turn. JobFailed says nothing about the actuators."""
        for each in actuators:
            size = f"up to ±{peaks[each.name]:.3g} {each.quantity} for {seconds + 2 * FADE_S:g} s"
            text = f"{who} begins a test of the actuator of {each.name}: {size}"
            await self.journal("actuator_test", text, generator=each.name, who=who)
        verdicts = await self._measure(actuators, peaks, seconds, progress)
        links = self._path.actuators.by_name
        drivers = {each.name: links[each.name].driver for each in actuators}
        doubtful = [
            each
            for each in actuators
            if verdicts[each.name].silent and drivers[each.name].alternative
            if not each.endpoint.test_risk(peaks[each.name])
        ]
        try:
            for each in doubtful:
                drivers[each.name].use_alternative(True)
            again = await self._measure(doubtful, peaks, MIN_TEST_S, progress) if doubtful else {}
        finally:
            for each in doubtful:
                drivers[each.name].use_alternative(False)
        for name in (name for name, verdict in again.items() if verdict.responds):
            verdicts[name].faults = [f"its words are swapped: it responds with {drivers[name].alternative}"]
        for each in actuators:
            await self._keep(each, verdicts[each.name], who)
        return verdicts

    async def _measure(
        self, actuators: Sequence[Actuator], peaks: Mapping[str, float], seconds: float, progress: Progress
    ) -> dict[str, Acceptance]:
        """An actuator that misbehaves stops the probe and fails. The others then begin again without it."""
        path, names = self._path, [each.name for each in actuators]
        await self._prober.ready(names, {name: peaks[name] for name in names}, progress)
        rate_hz, blocks = path.pipeline.rate_hz, list[Block]()
        probe = await asyncio.to_thread(signal.probe_for, actuators, peaks, time.time() + 1, seconds, rate_hz)
        self._check_sight_and_room(actuators, probe)
        await self._note_span(probe.start_s, probe.end_s)
        path.block_tap = blocks.append
        try:
            faults = await self._play(actuators, probe, blocks, progress)
        finally:
            self._prober.end("the test was cut short")
            path.pipeline.gatherer.flush()
            path.block_tap = None
            await asyncio.gather(*(path.actuators.by_name[name].zero(ZERO_S) for name in names))
            with suppress(JobFailed):
                await self._note_span(probe.start_s, time.time())
        verdicts = {name: Acceptance(faults=[f"stopped: {fault}"]) for name, fault in faults.items()}
        for each, peak in zip(actuators, probe.peaks.tolist(), strict=True):
            if not faults:
                trial = self._trial(each, probe, blocks, FADE_S + seconds)
                verdicts[each.name] = await asyncio.to_thread(judge, path.site, each, trial)
            if each.name in verdicts:
                verdicts[each.name].measured |= {f"peak_{each.quantity.lower()}": round(peak, 9), "seconds": seconds}
        rest = [each for each in actuators if each.name not in verdicts]
        return verdicts | (await self._measure(rest, peaks, seconds, progress) if rest else {})

    async def _play(
        self, actuators: Sequence[Actuator], probe: Probe, blocks: list[Block], progress: Progress
    ) -> dict[str, str]:
        """To its end, or until an actuator misbehaves: then it gives that one's name and what it did."""
        prober, first, early_s = self._prober, actuators[0], probe.start_s + EARLY_S + 1
        is_early = bool(first.generator)
        prober.play(probe)
        try:
            while (share := prober.share) is not None:
                progress({"doing": f"testing {', '.join(probe.actuators)}", "share": share})
                if is_early and blocks and blocks[-1].end_s > early_s:
                    is_early, trial = False, self._trial(first, probe, blocks, EARLY_S)
                    if fault := await asyncio.to_thread(overshoot, self._path.site, first, trial):
                        return {first.name: fault}
                prober.play(probe)
                await asyncio.sleep(PROGRESS_S)
            prober.check()
        except JobFailed as failure:
            if faults := self._misbehaviour(actuators):
                return faults
            raise JobFailed(f"the test has no result: {failure}") from None
        return {}

    def _misbehaviour(self, actuators: Sequence[Actuator]) -> dict[str, str]:
        player, links = self._path.pipeline.player, self._path.actuators.by_name
        faults = dict.fromkeys(player.blamed, self._path.pipeline.supervisor.probe_fault)
        for each in (each for each in actuators if each.name in player.wild):
            faults[each.name] += f"; {links[each.name].driver.explain(player.wild[each.name], 2 * each.maximum)}"
        return faults

    def _check_sight_and_room(self, actuators: Sequence[Actuator], probe: Probe) -> None:
        pipeline = self._path.pipeline
        health = dict(zip(pipeline.names, pipeline.sensing.rotors.health.tolist(), strict=False))
        for each, peak in zip(actuators, probe.peaks.tolist(), strict=True):
            if each.generator and health[each.generator]:
                why = self._path.intake.missing().get(each.generator, "its data is not good")
                raise JobFailed(f"the test cannot start: {each.generator}: {why}")
            readings = self._path.actuators.by_name[each.name].readings
            if (room := min(readings.highest, -readings.lowest)) < peak - max(peak / 100, readings.resolution):
                raise JobFailed(f"{each.name} has a headroom of {room:.3g} {each.quantity}, less than the test needs")

    def _trial(self, actuator: Actuator, probe: Probe, blocks: list[Block], until_s: float) -> Trial:
        tones_hz = signal.tones_hz(actuator, blocks[0].rate_hz)
        span_s = probe.start_s + FADE_S, probe.start_s + until_s
        column = self._path.pipeline.actuator_names.index(actuator.name)
        return Trial.of(blocks, column, tones_hz, self._path.nominal_hz, *span_s)

    async def _note_span(self, start_s: float, end_s: float) -> None:
        """So that the mode meter leaves it out, in this gateway or in one beside it."""
        file = StatePaths(self._path.site.gateway.state_dir).probes
        try:
            await asyncio.to_thread(note_probe, file, start_s, end_s)
        except OSError as error:
            raise JobFailed(f"cannot write {file}: {error.strerror}") from None

    async def _keep(self, actuator: Actuator, verdict: Acceptance, who: str) -> None:
        faults, measured = verdict.faults, verdict.measured
        await asyncio.to_thread(tested.save_result, self._path.site, actuator, time.time(), who, faults, measured)
        outcome = f"failed its test: {faults[0]}" if faults else "passed its test"
        fields: dict[str, Any] = plain({"who": who, "passed": not faults, "faults": faults, "measured": measured})
        with suppress(JobFailed):  # the result is stored, and its beginning is in the journal
            text = f"the actuator of {actuator.name} {outcome}"
            await self.journal("actuator_test", text, generator=actuator.name, **fields)
