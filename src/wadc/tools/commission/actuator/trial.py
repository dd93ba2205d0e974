"""Runs the probe on a live actuator, open loop, and stops at the first sign of trouble."""

import asyncio
import math
import time
from collections.abc import AsyncIterator, Callable, Coroutine
from contextlib import asynccontextmanager, suppress
from typing import Any

import numpy as np

from wadc.actuator_bridge.modbus.registers import RegisterMap
from wadc.gateway.state.layout import StatePaths
from wadc.gateway.state.probes import note_probe
from wadc.site import Actuator, Site
from wadc.site.machines import machines
from wadc.support.errors import JobFailed
from wadc.tools.commission.actuator.acceptance import Acceptance, judge, judge_by_readback
from wadc.tools.commission.actuator.listener import PATIENCE_S, POLL_S, Listener
from wadc.tools.commission.actuator.response import SEGMENT_S, Spectra, Trial
from wadc.tools.commission.actuator.signal import FADE_S, PERIOD_S, Multisine, survives_swapping, swap_proof

MAX_SWING_HZ = 0.1
MAX_OVERSHOOT = 2.0  # times the probe's peak
READBACK_NOISE = 0.05  # of the limit
SECOND_OPINION_S = 20.0


class Misbehaved(Exception):
    """The actuator did something that fails the test at once."""


class Run:
    """One run of the probe. A setpoint goes out for each good frame, as in control, and for no other."""

    def __init__(
        self, site: Site, actuator: Actuator, probe: Multisine, listener: Listener, registers: RegisterMap
    ) -> None:
        self._site, self._actuator, self._probe, self._listener = site, actuator, probe, listener
        self._registers = registers
        self.link = listener.links.to_actuator(actuator.model_copy(update={"registers": registers}))
        self._sent: list[tuple[float, float]] = []
        self._read_back: dict[float, float] = {}
        self._began_s = self._wall_s = 0.0

    async def probe(self, say: Callable[[str], None]) -> Trial:
        listener, link, deadline_s = self._listener, self.link, time.monotonic() + PATIENCE_S
        deadline_s += self._actuator.connect_delay_s + 2 * self._registers.heartbeat_period_s
        while not link.available:
            if time.monotonic() > deadline_s:
                raise JobFailed(f"the test cannot start: {self._actuator.url}: {link.detail}")
            await asyncio.sleep(POLL_S)
        await listener.settle()
        self._check_readback(link.delivered, "at rest")
        say(f"Probing with up to {self._probe.peak:.3g} {self._actuator.quantity} for {self._probe.total_s:g} s.")
        self._began_s, self._wall_s, rest_hz = time.monotonic(), time.time(), listener.speed_hz
        review_s = FADE_S + SEGMENT_S + PERIOD_S
        self._note(self._wall_s + self._probe.total_s)
        listener.on_frame = self._send
        try:
            while (elapsed_s := time.monotonic() - self._began_s) < self._probe.total_s:
                if objection := listener.objection() or self._about_link():
                    raise JobFailed(f"the test was stopped, and says nothing: {objection}")
                if abs(listener.speed_hz - rest_hz) > MAX_SWING_HZ:
                    raise Misbehaved(f"stopped: the frequency at its PMU moved by more than {MAX_SWING_HZ:g} Hz")
                if math.isfinite(link.delivered_at_s):
                    self._read_back[link.delivered_at_s] = link.delivered
                    self._check_readback(
                        link.delivered, f"for a probe of {self._probe.peak:.3g} {self._actuator.quantity}"
                    )
                if elapsed_s > review_s + 1:
                    self._check_gain(self._trial(review_s))
                    review_s = math.inf
                await asyncio.sleep(POLL_S)
        finally:
            listener.on_frame = lambda: None
            if not await link.zero(1.0):
                say("The actuator did not acknowledge the last zero; its own watchdog must end the probe.")
            with suppress(JobFailed):
                self._note(time.time())
        return self._trial(FADE_S + self._probe.seconds)

    def _about_link(self) -> str:
        room = min(self.link.readings.highest, -self.link.readings.lowest)
        if room < self._probe.peak * 0.99 and self._registers.headroom_table != "none":
            return f"the actuator has a headroom of {room:.3g} {self._actuator.quantity}, which is less than the probe"
        return "" if self.link.available else f"the actuator: {self.link.detail}"

    def _note(self, end_s: float) -> None:
        path = StatePaths(self._site.gateway.state_dir).probes
        try:
            note_probe(path, self._wall_s, end_s)
        except OSError as error:
            raise JobFailed(f"cannot write {path}: {error.strerror}") from None

    def _send(self) -> None:
        value = self._probe.at(time.monotonic() - self._began_s)
        value = swap_proof(self._registers.setpoint, self._probe.peak, value)
        self._sent.append((time.time(), value))
        self.link.send(value, True)

    def _trial(self, until_s: float) -> Trial:
        listener = self._listener
        time_s, voltage_v, current_a = (np.array(column) for column in zip(*listener.frames, strict=True))
        sent, read_back = np.array(self._sent), np.array([*self._read_back.items()]).reshape(-1, 2)
        facts = self._probe.tones_hz, listener.rate_hz, listener.nominal_hz
        return Trial(
            *facts, self._wall_s + FADE_S, self._wall_s + until_s, sent, read_back, time_s, voltage_v, current_a
        )

    def _check_readback(self, value: float, when: str) -> None:
        bound = MAX_OVERSHOOT * self._probe.peak + READBACK_NOISE * self._actuator.maximum
        if abs(value) > bound:
            coding = self._registers.readback
            swapped = coding.decode(coding.encode(value)[::-1])
            hint = "check the `registers` table; a readback of the whole output needs `readback_is_total = true`"
            if coding.width == 2 and abs(value) > 2 * self._actuator.maximum >= abs(swapped):
                hint = f"its words seem swapped: try {_other_order(self._registers)}"
            elif coding.width == 2 and abs(swapped) <= bound:
                hint += f"; if its words are swapped, try {_other_order(self._registers)}"
            raise Misbehaved(f"stopped: it reads back {value:.4g} {self._actuator.quantity} {when}; {hint}")

    def _check_gain(self, trial: Trial) -> None:
        """A wrong scale fools the readback too, so the PMU is asked as early as it can tell."""
        if (column := self._listener.column) is None:
            return
        response = Spectra(trial).response(column, machines(self._site)[column], self._actuator.lag_s)
        if response and response.balance.is_clear and abs(response.balance.gain) > MAX_OVERSHOOT:
            raise Misbehaved(
                f"stopped: it delivers {abs(response.balance.gain):.1f} times its setpoint; "
                "check `registers.scale` and `registers.power_unit`"
            )


def _swapped(registers: RegisterMap) -> RegisterMap:
    other = "little" if registers.word_order == "big" else "big"
    return RegisterMap.model_validate(registers.model_dump(exclude_unset=True) | {"word_order": other})


def _other_order(registers: RegisterMap) -> str:
    return f'`registers.word_order = "{_swapped(registers).word_order}"`'


@asynccontextmanager
async def _running(*jobs: Coroutine[Any, Any, None]) -> AsyncIterator[None]:
    tasks = [asyncio.create_task(job) for job in jobs]
    try:
        yield
    finally:
        for task in tasks:
            task.cancel()
        for outcome in await asyncio.gather(*tasks, return_exceptions=True):
            if isinstance(outcome, Exception):
                raise outcome


async def try_actuator(
    site: Site, actuator: Actuator, peak: float, seconds: float, say: Callable[[str], None]
) -> Acceptance:
    """Raises JobFailed where the test could not be made, which says nothing about the actuator."""
    listener, registers = Listener(site, actuator.generator), actuator.register_map
    peak_key = f"peak_{actuator.quantity.lower()}"

    async def once(registers: RegisterMap, seconds: float) -> Acceptance:
        probe = Multisine.for_actuator(actuator, peak, seconds, listener.rate_hz)
        run = Run(site, actuator, probe, listener, registers)
        async with _running(run.link.run()):
            try:
                trial = await run.probe(say)
            except Misbehaved as fault:
                return Acceptance(faults=[str(fault)], measured={peak_key: probe.peak})
        verdict = (judge if actuator.generator else judge_by_readback)(site, actuator, trial, run.link.transit_s)
        verdict.measured |= {peak_key: probe.peak, "seconds": seconds}
        return verdict

    clients = [feed.client() for feed in listener.intake.feeds]
    watchers = [listener.poll(), *([listener.permissive.run()] if listener.permissive else [])]
    async with _running(*watchers, *(client.run() for client in clients)):
        say("Waiting for fresh data and for the actuator.")
        await listener.settle()
        verdict = await once(registers, seconds)
        coding = registers.setpoint
        if verdict.silent and coding.width == 2 and survives_swapping(coding, verdict.measured[peak_key]):
            say("No response. Trying the other word order.")
            if (await once(_swapped(registers), SECOND_OPINION_S)).responds:
                verdict.faults = [f"its words are swapped: it responds with {_other_order(registers)}"]
    return verdict
