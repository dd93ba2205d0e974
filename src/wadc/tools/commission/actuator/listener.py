"""The PMUs during an actuator test: their frames, and whether the grid and the permissive allow a probe."""

import asyncio
import math
import time
from collections.abc import Callable, Sequence

import numpy as np

from wadc.gateway.intake.rotors import BAD_RUN, SMOOTH_SPEED, VOLTAGE_PU
from wadc.gateway.intake.router import Intake
from wadc.gateway.intake.signals import Signals, Watched
from wadc.gateway.loop.bus_sensing import BusSensing
from wadc.gateway.loop.interlocks import MAX_EARLY_S
from wadc.gateway.loop.sensing import RotorSensing
from wadc.gateway.messages import quality
from wadc.gateway.messages.feedback import FeedbackSignal
from wadc.gateway.messages.instant import Instant
from wadc.site import Site
from wadc.site.links import Links
from wadc.site.machines import machines
from wadc.support.errors import JobFailed

POLL_S = 0.02
PATIENCE_S = 10.0  # for data that is neither good nor catching up, and for the actuator
STEADY_S = 1.0  # of good, fresh frames before the probe starts
MAX_SILENCE_S = 0.5


class Listener:
    """The control lane's PMUs, through the gateway's own intake. With no `generator`, any good station will do."""

    def __init__(self, site: Site, generator: str | None) -> None:
        self._site, self._generator, self._machines = site, generator, machines(site)
        as_shadow = site.gateway.model_copy(update={"mode": "shadow"})
        self.intake = Intake(site.model_copy(update={"gateway": as_shadow}), self, time.time)
        self.column = [machine.name for machine in self._machines].index(generator) if generator else None
        self.rate_hz, self.nominal_hz = 0, 0.0
        self.on_frame: Callable[[], None] = lambda: None
        self.frames: list[tuple[float, np.ndarray, np.ndarray]] = []
        self.age_s, self.speed_hz, self.good_s = math.inf, math.nan, -math.inf
        self._objection = "no frames arrive" if self._machines else "no frames arrive from two stations with a voltage"
        self.links = Links()
        self.permissive = self.links.to_permissive(site.permissive)

    def start_machines(
        self, rate_hz: int, nominal_hz: float, feedback: Sequence[FeedbackSignal] = ()
    ) -> Callable[[Instant], None]:
        self.rate_hz, self.nominal_hz = rate_hz, nominal_hz
        self._rotors = (
            BusSensing(self._site, rate_hz, feedback) if feedback else RotorSensing(self._site, rate_hz)
        ).rotors
        self.frames.clear()
        return self._on_instant

    def start_signals(self, watched: list[Watched], rate_hz: int, nominal_hz: float) -> Signals:
        return Signals(watched, rate_hz, lambda block: None)

    async def poll(self) -> None:
        while True:
            self.intake.poll(time.time())
            while self.intake.drain():
                pass
            await asyncio.sleep(POLL_S)

    def objection(self) -> str:
        """Why no probe may go out now, or empty."""
        if time.monotonic() - self.good_s > MAX_SILENCE_S:
            down = "".join(
                f"; {f.source.name}: {f.link_detail}" for f in self.intake.feeds[:5] if not f.status.connected
            )
            cause = self.intake.missing().get(self._generator or "") or self._objection or "its frames have stopped"
            return f"{self._generator or 'the PMUs'}: {cause}{down}"
        if self.permissive and not self.permissive.granted:
            return f"the permissive is open: {self.permissive.detail}"
        if (digital := self.intake.permissive) and not digital.granted(time.time()):
            return f"the permissive is open: {digital.detail(time.time())}"
        return ""

    async def settle(self) -> None:
        """Sources may first deliver history; while its age falls, waiting goes on."""
        progress_s = steady_s = time.monotonic()
        youngest_s = math.inf
        while True:
            await asyncio.sleep(POLL_S)
            now_s = time.monotonic()
            if self.age_s < youngest_s - 1:
                youngest_s, progress_s = self.age_s, now_s
            if not (objection := self.objection()):
                if now_s - steady_s >= STEADY_S:
                    return
            elif now_s - progress_s > PATIENCE_S:
                raise JobFailed(f"the test cannot start: {objection}")
            else:
                steady_s = now_s

    def _on_instant(self, instant: Instant) -> None:
        rotors, settings, time_s = self._rotors, self._site.supervisor, instant.tick / self.rate_hz
        if self.frames and not 0 < time_s - self.frames[-1][0] < MAX_SILENCE_S:
            rotors.lose()
        rotors.update(instant)
        bad = (rotors.health != quality.GOOD) | (rotors.states[:, BAD_RUN] > 0)
        self.age_s = time.time() - time_s
        if self.age_s > PATIENCE_S:
            self.frames.clear()  # history, of which there may be much
        self.frames.append((time_s, np.where(bad, np.nan, instant.voltage_v), instant.current_a.copy()))
        column = int(rotors.health.argmin()) if self.column is None else self.column
        state = rotors.states[column]
        self.speed_hz = state[SMOOTH_SPEED] / math.tau
        if not -MAX_EARLY_S <= self.age_s <= settings.max_age_s:
            self._objection = f"its frames are {self.age_s:.2f} s old by this host's clock"
        elif code := rotors.health[column]:
            self._objection = quality.WORDS[code]
        elif abs(self.speed_hz) > settings.max_frequency_error_hz:
            self._objection = f"the frequency is {self.speed_hz:+.2f} Hz off nominal"
        elif not settings.voltage_pu[0] <= state[VOLTAGE_PU] <= settings.voltage_pu[1]:
            self._objection = f"its voltage is {state[VOLTAGE_PU]:.2f} per unit"
        else:
            self._objection, self.good_s = "", time.monotonic()
            self.on_frame()
