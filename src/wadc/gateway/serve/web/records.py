"""Event records as replay reports. `wadc replay` makes each in a process of its own, which then frees its memory."""

import asyncio
import os
import re
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

from aiohttp import web

NAME = re.compile(r"[0-9]{6,}-[0-9A-Za-z_-]{1,80}\.npz")
MAX_REPLAY_S = 120.0
MAX_WAITING = 4
KEPT = 4
LOWEST_PRIORITY = 19


class RecordReports:
    def __init__(self) -> None:
        self._turn, self._waiting = asyncio.Lock(), 0
        self._kept: dict[tuple[Path, int], bytes] = {}

    async def html(self, folder: Path | None, name: str) -> bytes:
        """Raises the HTTP error that says why there is none."""
        if folder is None or not NAME.fullmatch(name):
            raise web.HTTPNotFound(text="that is not the name of an event record\n")
        try:
            key = folder / name, (folder / name).stat().st_mtime_ns  # a trip's record is written twice
        except OSError:
            raise web.HTTPNotFound(text=f"{name} is not there; the oldest records give way to new ones\n") from None
        if self._waiting >= MAX_WAITING:
            raise web.HTTPTooManyRequests(text="other records are being replayed; try again in a moment\n")
        self._waiting += 1
        try:
            async with self._turn:
                if key not in self._kept:
                    self._kept = dict([*self._kept.items(), (key, await _replay(folder / name))][-KEPT:])
                return self._kept[key]
        finally:
            self._waiting -= 1


async def _replay(record: Path) -> bytes:
    with tempfile.TemporaryDirectory() as scratch:
        report, pipe = Path(scratch, "report.html"), asyncio.subprocess.PIPE
        command = sys.executable, "-P", "-m", "wadc", "replay", str(record), "--report", str(report)
        process = await asyncio.create_subprocess_exec(*command, stdout=pipe, stderr=pipe)
        try:
            with suppress(OSError):
                os.setpriority(os.PRIO_PROCESS, process.pid, LOWEST_PRIORITY)
            _, complaint = await asyncio.wait_for(process.communicate(), MAX_REPLAY_S)
        except TimeoutError:
            raise web.HTTPServiceUnavailable(text=f"the replay took over {MAX_REPLAY_S:g} s\n") from None
        finally:
            if process.returncode is None:
                process.kill()
                await process.wait()
        try:  # a replay that differs from its record exits with 1, and says so in the report
            return await asyncio.to_thread(report.read_bytes)
        except FileNotFoundError:
            cause = complaint.decode(errors="replace").strip().rpartition("\n")[2]
            raise web.HTTPUnprocessableEntity(text=cause.replace(f"{record.parent}/", "") + "\n") from None
