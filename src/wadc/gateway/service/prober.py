"""Runs probes on the live frame path, one job at a time: an actuator test, or the probe that identifies the grid."""

import asyncio
import math
import time
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from wadc.controller.runtime.probe import Probe
from wadc.gateway.loop.pipeline import Command
from wadc.gateway.service.arming import Arming
from wadc.gateway.service.frame_path import FramePath
from wadc.support.errors import JobFailed

READY_S = 20.0  # for fresh data and the actuators, just after a start
PROGRESS_S = 0.5

Progress = Callable[[dict[str, Any]], None]


class Prober:
    def __init__(self, path: FramePath, arming: Arming) -> None:
        self._path, self._arming, self._supervisor = path, arming, path.pipeline.supervisor
        self.busy = self._started = False
        self._site, self._disarms = path.site, arming.disarms

    @contextmanager
    def turn(self) -> Iterator[None]:
        """Around a whole job. Actuators that were admitted for it are only read again afterwards."""
        if (mode := self._path.site.gateway.mode) != "control":
            raise JobFailed(f"the gateway is in {mode} mode, which writes nothing")
        if self._path.actuators.standing_by:
            raise JobFailed("this gateway is the standby of its pair")
        if self.busy:
            raise JobFailed("another probe or actuator test is at work")
        self.busy, self._site, self._disarms = True, self._path.site, self._arming.disarms
        try:
            yield
        finally:
            self.busy, self._path.actuators.on_trial = False, {}

    async def ready(self, names: Collection[str], on_trial: Mapping[str, float], progress: Progress) -> None:
        """Waits for good data, and then for the actuators.

        `on_trial` gives the probe's peak for those of them that a person has confirmed, and no test has yet proved.
        """
        await self._wait(self._about_data, READY_S, progress)
        self._path.actuators.on_trial = dict(on_trial)
        chosen = [each for each in self._site.actuators if each.name in names]
        slowest_s = max(each.connect_delay_s + 2 * each.endpoint.heartbeat_period_s for each in chosen)
        await self._wait(lambda: self._about_links(names) or self._about_data(), READY_S + slowest_s, progress)

    def play(self, probe: Probe) -> None:
        """Begins the probe or goes on with it. The frame path ends one that is not renewed every few seconds."""
        self.check()
        playing = self._path.pipeline.player.probe if self._started else None
        self._path.command(Command.playing(probe, playing))
        self._started = True

    def check(self) -> None:
        """Raises JobFailed once the job may not go on."""
        if self._started and not self._supervisor.probing and self._supervisor.probe_fault:
            raise JobFailed(f"the probe was stopped at zero: {self._supervisor.probe_fault}")
        if self._disarms != self._arming.disarms or self._site is not self._path.site:
            raise JobFailed("the gateway was disarmed or reloaded")

    def end(self, why: str) -> None:
        self._started = False
        self._path.command(Command("end_probe", why))

    @property
    def share(self) -> float | None:
        """How much of the probe has been played, or None while none plays."""
        probe = self._path.pipeline.player.probe if self._supervisor.probing else None
        if probe is None:
            return None
        return min(max((time.time() - probe.start_s) / (probe.end_s - probe.start_s), 0.0), 1.0)

    async def _wait(self, obstacle: Callable[[], str], patience_s: float, progress: Progress) -> None:
        """Sources may first deliver history; while its age falls, the patience lasts."""
        since_s, youngest_s = time.monotonic(), math.inf
        while why := obstacle():
            self.check()
            pipeline = self._path.pipeline
            if (age_s := time.time() - pipeline.tick / pipeline.rate_hz) < youngest_s - 1:
                since_s, youngest_s = time.monotonic(), age_s
            if time.monotonic() - since_s > patience_s:
                raise JobFailed(f"the probe cannot start: {why}")
            progress({"doing": f"waiting: {why}"})
            await asyncio.sleep(PROGRESS_S)

    def _about_data(self) -> str:
        supervisor = self._supervisor
        if supervisor.has_seen_good_data and supervisor.calm_s >= supervisor.resume_s:
            return ""
        down = [feed for feed in self._path.intake.feeds if not feed.status.connected]
        links = "".join(f"; {feed.source.name}: {feed.link_detail}" for feed in down[:5])
        return (supervisor.doubt_text or "no data has come") + links

    def _about_links(self, names: Collection[str]) -> str:
        return "; ".join(
            f"{name} is not available ({link.detail})"
            for name, link in self._path.actuators.by_name.items()
            if name in names and not (link.available and link.writing)
        )
