"""One visit to one device: prints what it sends, or what to try when it sends nothing."""

import asyncio
import json
import sys
import time
from collections import Counter
from statistics import median

from wadc.c37118 import records
from wadc.c37118.client import Client
from wadc.c37118.config import Config
from wadc.c37118.config_file import stored_config
from wadc.c37118.config_frames import encode_config
from wadc.c37118.data import Layout
from wadc.c37118.frames import FrameType, read_prefix
from wadc.support.errors import JobFailed
from wadc.support.tls import Keyring
from wadc.tools.commission.sources.advice import advise
from wadc.tools.commission.sources.listing import Record, describe
from wadc.tools.commission.sources.starter import Target

TIMED_FRAMES = 10_000


class Prober:
    def __init__(self, target: Target, frames: int, timeout_s: float, as_json: bool) -> None:
        self._target, self._wanted, self._as_json = target, frames, as_json
        self._client = Client(
            target.url,
            target.idcode,
            self,
            config=stored_config(target.config_file),
            interface=target.interface,
            senders=target.senders,
            listen_only=target.listen_only,
            timeout_s=timeout_s,
            tls=Keyring(target.tls) if target.tls else None,
        )
        self._layout: Layout | None = None
        self._frames = 0
        self._times_s: list[tuple[float, float]] = []  # timestamp and arrival
        self._drops: Counter[str] = Counter()
        self._failure = ""
        self._done = asyncio.Event()

    async def run(self, ask_for_header: bool) -> tuple[Config, bytes]:
        """The configuration, and its frames. Raises JobFailed."""
        running = asyncio.create_task(self._client.run())
        running.add_done_callback(lambda task: self._done.set())
        try:
            await self._done.wait()
            if running.done():
                running.result()
            if self._failure or not self._layout:
                raise JobFailed(self._explain_failure())
            if ask_for_header:
                await self._print_header(self._layout.config.time_base)
        finally:
            running.cancel()
            await asyncio.wait([running])
        if not self._as_json:
            print(*self._summary(self._layout.config), sep="\n")
        return self._layout.config, self._config_frames(self._layout.config)

    def on_config(self, layout: Layout) -> None:
        if not self._done.is_set():
            self._layout = layout
            self._print(records.config_record(read_prefix(self._config_frames(layout.config)), layout.config))
            for warning in layout.config.warnings():
                print(f"wadc: warning: {warning}", file=sys.stderr)
            if not self._wanted:
                self._done.set()

    def on_data(self, frame: bytes, arrival_s: float) -> None:
        if self._layout and not self._done.is_set():
            self._print(records.data_record(self._layout, self._layout.decode(frame)))
            self._frames += 1
            if self._frames <= TIMED_FRAMES:
                self._times_s.append((self._layout.decode_time(frame), arrival_s))
            if self._frames == self._wanted:
                self._done.set()

    def on_drop(self, reason: str) -> None:
        self._drops[reason] += 1

    def on_link(self, up: bool, detail: str) -> None:
        if not up and not self._done.is_set():
            self._failure = detail
            self._done.set()

    def _config_frames(self, config: Config) -> bytes:
        if self._client.config_frames or not self._target.config_file:
            return self._client.config_frames
        return b"".join(encode_config(config, FrameType.CFG3, time.time()))

    async def _print_header(self, time_base: int) -> None:
        if frame := await self._client.header_frame():
            self._print(records.message_record(frame, time_base))
        elif not self._as_json:
            print("No header came. Many devices have none.")

    def _print(self, record: Record) -> None:
        print(json.dumps(record) if self._as_json else describe(record), flush=True)

    def _explain_failure(self) -> str:
        if self._frames:
            return f"{self._failure}, after {self._frames} of {self._wanted} frames"
        configured = bool(self._client.config_frames)
        tips = advise(self._target.url, self._failure, self._drops, self._client.other_idcodes, configured)
        return "\n  - ".join([f"{self._failure}\nWhat to try:", *tips])

    def _summary(self, config: Config) -> list[str]:
        lines = [f"{self._frames} data frame(s) from {self._target.url}."]
        if len(self._times_s) > 1:
            (first_s, first_arrival_s), (last_s, last_arrival_s) = self._times_s[0], self._times_s[-1]
            age_s = median(arrival_s - time_s for time_s, arrival_s in self._times_s)
            if last_s > first_s:
                rate_hz = (len(self._times_s) - 1) / (last_s - first_s)
                lines.append(f"By their timestamps: {rate_hz:.1f} frames/s, of {config.rate_hz:g} configured.")
            lines.append(_age_remark(age_s, catching_up=last_s - first_s > 3 * (last_arrival_s - first_arrival_s)))
        if self._drops:
            lines.append("Dropped: " + ", ".join(f"{count} {reason}" for reason, count in self._drops.items()) + ".")
        return lines


def _age_remark(age_s: float, catching_up: bool) -> str:
    if age_s > 1 and catching_up:
        return f"They are {age_s:.1f} s old and come faster than real time: the source is replaying its history."
    if age_s > 1 or age_s < -0.005:
        side = "behind" if age_s > 0 else "ahead of"
        return f"They are stamped {abs(age_s):.3f} s {side} this host's clock: check that clock, and the device's."
    return f"Delay from timestamp to arrival: {1000 * age_s:.1f} ms."
