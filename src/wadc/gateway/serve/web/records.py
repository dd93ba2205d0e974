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

Report = bytes | web.HTTPError  # the page, or why there is none


class RecordReports:
    def __init__(self) -> None:
        self._turn = asyncio.Lock()
        self._reports: dict[tuple[Path, int], asyncio.Task[Report]] = {}  # the oldest first

    def report(self, folder: Path | None, name: str) -> asyncio.Task[Report]:
        """The task that makes this record's report, begun if need be. Raises the HTTP error that says why not."""
        if folder is None or not NAME.fullmatch(name):
            raise web.HTTPNotFound(text="that is not the name of an event record\n")
        try:
            key = folder / name, (folder / name).stat().st_mtime_ns  # a trip's record is written twice
        except OSError:
            raise web.HTTPNotFound(text=f"{name} is not there; the oldest records give way to new ones\n") from None
        if key not in self._reports:
            done = [each for each, task in self._reports.items() if task.done()]
            if len(self._reports) - len(done) >= MAX_WAITING:
                raise web.HTTPTooManyRequests(text="other records are being replayed; try again in a moment\n")
            for old in done[:-KEPT]:
                del self._reports[old]
            self._reports[key] = asyncio.create_task(self._make(folder / name))
        return self._reports[key]

    async def outcome(self, report: asyncio.Task[Report]) -> bytes:
        """Waits for the page. A failure is raised once and then forgotten, so that the next request tries again."""
        made = await asyncio.shield(report)
        if isinstance(made, bytes):
            return made
        self._reports = {key: task for key, task in self._reports.items() if task is not report}
        raise type(made)(text=made.text)

    async def stop(self) -> None:
        for task in self._reports.values():
            task.cancel()
        await asyncio.gather(*self._reports.values(), return_exceptions=True)

    async def _make(self, record: Path) -> Report:
        async with self._turn:
            try:
                return await _replay(record)
            except web.HTTPError as failure:
                return failure
            except OSError as error:
                return web.HTTPServiceUnavailable(text=f"the replay cannot be run: {error.strerror}\n")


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
