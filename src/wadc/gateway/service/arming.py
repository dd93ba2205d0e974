"""An operator's `arm` and `disarm`: their conditions, the latch, and the journal's word on who gave them."""

import asyncio
import logging
import math
import time
from typing import Any

from wadc.gateway.loop.pipeline import Command
from wadc.gateway.messages.status import Status
from wadc.gateway.serve.operator.console import MAX_TEXT, Request
from wadc.gateway.serve.operator.objections import stored_objections
from wadc.gateway.service.event_log import EventLog
from wadc.gateway.service.frame_path import FramePath
from wadc.gateway.state.folder import StateFolder
from wadc.support.errors import JobFailed
from wadc.support.text import printable

REVIEW_S = 2.0
DISK_S = 3.0
REPEAT_S = 60.0
HUNG = "a trip could not be kept: the state folder's disk does not answer"


class Arming:
    """The disk is read only in a thread, and only while no setpoint can go out."""

    def __init__(self, folder: StateFolder, event_log: EventLog, path: FramePath) -> None:
        self._folder, self._event_log, self._path, self._supervisor = folder, event_log, path, event_log.supervisor
        self._stored: list[str] = []  # the objections on the disk, at the last look
        self._looking: asyncio.Future[list[str]] | None = None
        self.disarms = 0
        self._last_text, self._last_s = "", -math.inf

    def start(self) -> None:
        """Before anything is connected, so it may wait for the disk."""
        if self._path.site.gateway.mode != "control":
            return
        if trip := self._folder.load_trip(time.time()):
            self._path.command(Command("latch", trip.reason))
        self._stored = stored_objections(self._path.site)
        if self._stored and self._supervisor.armed:
            self.withdraw(f"start_armed is refused: {'; '.join(self._stored)}")

    def follow_site(self, objections: list[str]) -> None:
        """Those that stand against the site that is about to take over."""
        self._stored = objections
        if objections and self._supervisor.armed:
            self.withdraw(f"disarmed by the reload: {'; '.join(objections)}")

    async def keep_reviewing(self) -> None:
        """So that the status says beforehand why arming would be refused."""
        while True:
            await asyncio.sleep(REVIEW_S)
            if self._path.site.gateway.mode == "control" and not self._supervisor.armed:
                await self._look()

    def report(self, status: Status) -> None:
        if status.mode == "control" and not self._supervisor.armed:
            status.arm_objections = self._objections()

    async def arm(self, request: Request) -> None:
        """Raises JobFailed to refuse."""
        self._need_control(request)
        reason, site, disarms = request.text("reason"), self._path.site, self.disarms
        if not self._supervisor.armed:
            await self._look()
        if self._supervisor.armed:  # a refusal would be untrue
            return self._note(request, f"already armed when {request.who} asked", reason)
        faults = self._objections()
        if self._supervisor.harm and not request.local:
            faults.append("the loop has tripped, and only `wadc arm` on the gateway's host clears a trip")
        if disarms != self.disarms or site is not self._path.site:
            faults.append("the gateway was disarmed or reloaded while the conditions were being checked")
        if faults:
            self._note(request, f"refused to {request.who}: {'; '.join(faults)}", reason)
            raise JobFailed(f"not armed: {'; '.join(faults)}")
        self._note(request, f"armed by {request.who}", reason)
        self._folder.save_trip(None)
        self._path.command(Command("arm", request.who))

    def disarm(self, request: Request) -> None:
        self._need_control(request)
        self.disarms += 1
        self._path.command(Command("disarm", request.who))
        # Only now, and never refused: no fault in the words may keep the loop closed.
        reason = printable(str(request.arguments.get("reason") or ""))[:MAX_TEXT]
        self._note(request, f"disarmed by {request.who}", reason)

    def withdraw(self, why: str) -> None:
        """The gateway's own disarming."""
        self.disarms += 1
        self._path.command(Command("disarm", why))
        self._event_log.note(time.time(), "disarm", why, logging.WARNING, who="the gateway")

    def _need_control(self, request: Request) -> None:
        if (mode := self._path.site.gateway.mode) != "control":
            refusal = f"the gateway is in {mode} mode, which has nothing to {request.command}"
            self._note(request, f"refused to {request.who}: {refusal}", "")
            raise JobFailed(refusal)

    async def _look(self) -> None:
        """Looks take turns, so that a hung disk holds one thread and no answer is older than its question."""
        try:
            async with asyncio.timeout(DISK_S):
                while self._looking and not self._looking.done():
                    await asyncio.wait([self._looking])
                self._looking = looking = asyncio.ensure_future(asyncio.to_thread(stored_objections, self._path.site))
                self._stored = await asyncio.shield(looking)
        except TimeoutError:
            self._stored = [HUNG]

    def _objections(self) -> list[str]:
        permitted, detail = self._path.permissive(time.time())
        return self._stored + ([] if permitted else [f"the permissive is open ({detail})"])

    def _note(self, request: Request, text: str, reason: str) -> None:
        """An RTU may repeat a command at every poll, which must not push the rest out of the journal."""
        if request.local or text != self._last_text or time.monotonic() - self._last_s > REPEAT_S:
            self._last_text, self._last_s = text, time.monotonic()
            fields: dict[str, Any] = {"who": request.who} | ({"reason": reason} if reason else {})
            self._event_log.note(time.time(), request.command, f"{text} ({reason})" if reason else text, **fields)
