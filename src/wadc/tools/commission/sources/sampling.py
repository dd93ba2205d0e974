"""Listens to each source of a site for some seconds of the present, and keeps a sample of its frames."""

import asyncio
import time
from collections import Counter
from functools import cached_property
from statistics import median

from wadc.c37118 import DataFrame, Layout
from wadc.gateway.intake.feed import make_client
from wadc.gateway.intake.traits import StreamTraits, TraitWatch
from wadc.site import Source
from wadc.support.tls import Keyring
from wadc.tools.commission.sources.advice import advise

SAMPLES = 50
CATCHING_UP_S = 0.25  # a frame this much fresher than the first shows that the source was replaying history
MAX_CATCH_UP_S = 150.0  # an hour of history, at 30 times real time


class SourceSample:
    """The handler of one source's client."""

    def __init__(self, source: Source, seconds: float, keyring: Keyring) -> None:
        self.source, self._seconds = source, seconds
        self.layout: Layout | None = None
        self.samples: list[DataFrame] = []
        self.first_frames: list[DataFrame] = []  # with none left out, for a station that is only in some
        self.drops: Counter[str] = Counter()
        self.address = ""
        self.failures: list[str] = []
        self._client = make_client(source, self, keyring)
        self._times_s: list[float] = []
        self._delays_s: list[float] = []
        self._done = asyncio.Event()
        self._began_s = self._sampled_s = 0.0

    async def run(self) -> None:
        running = asyncio.create_task(self._client.run())
        done = asyncio.create_task(self._done.wait())
        await asyncio.wait([running, done], timeout=self._seconds + MAX_CATCH_UP_S, return_when=asyncio.FIRST_COMPLETED)
        if running.done():
            running.result()
        running.cancel()
        done.cancel()
        await asyncio.wait([running, done])

    def on_config(self, layout: Layout) -> None:
        if not self._done.is_set():
            self.layout = layout
            self._restart()

    def on_data(self, frame: bytes, arrival_s: float) -> None:
        if self._done.is_set() or not self.layout:
            return
        time_s, now_s = self.layout.decode_time(frame), time.monotonic()
        if self._delays_s and arrival_s - time_s < self._delays_s[0] - CATCHING_UP_S:
            self._restart()
        if not self._times_s:
            self._began_s = now_s
        if not self.samples or now_s - self._sampled_s >= self._seconds / SAMPLES:
            self.samples.append(self.layout.decode(frame))
            self._sampled_s = now_s
        if not self._watch.is_full:
            self._watch.add(frame)
            self.first_frames.append(self.layout.decode(frame))
        self._times_s.append(time_s)
        self._delays_s.append(arrival_s - time_s)
        if now_s - self._began_s >= self._seconds:
            self._done.set()

    def on_drop(self, reason: str) -> None:
        self.drops[reason] += 1

    def on_link(self, up: bool, detail: str) -> None:
        if up:
            self.address = detail
        else:
            self.failures.append(detail)
            if len(self.failures) > len(self.source.backup_urls):
                self._done.set()

    def _restart(self) -> None:
        assert self.layout
        self.samples, self.first_frames, self._times_s, self._delays_s = [], [], [], []
        self._watch = TraitWatch(self.layout, StreamTraits())

    @cached_property
    def traits(self) -> StreamTraits:
        return self._watch.traits()

    @property
    def lost(self) -> bool:
        """Whether every address of the source failed."""
        return not self.samples or len(self.failures) > len(self.source.backup_urls)

    @property
    def delay_s(self) -> float:
        return median(self._delays_s)

    @property
    def rate_hz(self) -> float | None:
        """By the timestamps; None after a single frame."""
        distinct_s = set(self._times_s)
        if len(distinct_s) < 2:
            return None if len(self._times_s) < 2 else 0.0
        return (len(distinct_s) - 1) / (max(distinct_s) - min(distinct_s))

    def advice(self) -> list[str]:
        if self.samples or not self.failures:
            return []
        client = self._client
        return advise(self.source.url, self.failures[0], self.drops, client.other_idcodes, bool(client.config_frames))
