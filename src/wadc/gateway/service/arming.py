"""An operator's `arm` and `disarm`: their conditions, the latch, and the journal's word on who gave them."""

import asyncio
import logging
import math
import time
from typing import Any

from wadc.gateway.loop.pipeline import Command
from wadc.gateway.messages.status import Status
from wadc.gateway.serve.operator.client import MAX_TEXT
from wadc.gateway.serve.operator.console import Request
from wadc.gateway.serve.operator.objections import Clearance, clearance
from wadc.gateway.service.event_log import EventLog
from wadc.gateway.service.frame_path import FramePath
from wadc.gateway.state.folder import StateFolder
from wadc.site import Site
from wadc.support.errors import JobFailed
from wadc.support.text import printable

REVIEW_S = 2.0
DISK_S = 3.0
REPEAT_S = 60.0
HUNG = "a trip could not be kept: the state folder's disk does not answer"


class Arming:
    """Keeps the gateway disarmed, and its links silent, while anything stands against them.

    The disk is read only in a thread, and only while the loop is open.
    """

    def __init__(self, folder: StateFolder, event_log: EventLog, path: FramePath) -> None:
        self._folder, self._event_log, self._path, self._supervisor = folder, event_log, path, event_log.supervisor
        self.stored = Clearance([])  # as the disk was at the last look
        self._looking: asyncio.Future[Clearance] | None = None
        self.disarms, self.why_disarmed = 0, "disarmed"
        self._armer = "", -1  # who last armed here, and at what count of disarms
        self._last_text, self._last_s = "", -math.inf

    @property
    def armed_by(self) -> str | None:
        """Who armed the gateway. None while it is not armed, and empty if that was not done by a command here."""
        who, disarms = self._armer
        return None if not self._supervisor.armed else who if disarms == self.disarms else ""

    def follow_armer(self, who: str) -> None:
        """As the active gateway of a pair knows it."""
        self._armer = who, self.disarms

    def start(self) -> None:
        """Before anything is connected, so it may wait for the disk."""
        if self._path.site.gateway.mode != "control":
            return
        if trip := self._folder.load_trip(time.time()):
            self._path.command(Command("latch", trip.reason))
        self.follow_clearance(self._path.site, clearance(self._path.site), "start_armed is refused")

    def follow_clearance(self, site: Site, stored: Clearance, occasion: str) -> None:
        """For the site in force, or the one that is about to take over."""
        self.stored, every = stored, frozenset(each.name for each in site.actuators)
        self._path.actuators.writable = every if site.control.start_armed else stored.proven
        if stored.objections and self._supervisor.armed and self._supervisor.mode == "control":
            self.withdraw(f"{occasion}: {'; '.join(stored.objections)}")

    def follow_links(self) -> None:
        """Beside another writer, an armed gateway would close the loop unasked when that one stops."""
        if self._supervisor.armed and (rivals := self._path.actuators.rivals()):
            self.withdraw(f"disarmed, since someone else writes to an actuator: {'; '.join(rivals)}")

    async def keep_reviewing(self) -> None:
        """So that the status says beforehand why arming would be refused."""
        while True:
            await asyncio.sleep(REVIEW_S)
            if self._path.site.gateway.mode == "control" and not self._supervisor.armed:
                await self.look()

    def report(self, status: Status) -> None:
        if status.mode == "control" and not self._supervisor.armed:
            status.arm_objections = self._objections()

    async def arm(self, request: Request) -> None:
        """Raises JobFailed to refuse."""
        self._need_control(request)
        reason, site, disarms = request.text("reason"), self._path.site, self.disarms
        if not self._supervisor.armed:
            await self.look()
        puts_back = request.local and self._supervisor.taken_out
        if self._supervisor.armed and not puts_back:  # a refusal would be untrue
            return self._note(request, f"already armed when {request.who} asked", reason)
        faults = self._objections()
        if self._supervisor.harm and not request.local:
            faults.append("the loop has tripped, and only `wadc arm` on the gateway's host clears a trip")
        if self._path.actuators.standing_by:
            faults.append("this gateway has become the standby of its pair")
        if disarms != self.disarms or site is not self._path.site:
            faults.append("the gateway was disarmed or reloaded while the conditions were being checked")
        if faults:
            self._note(request, f"refused to {request.who}: {'; '.join(faults)}", reason)
            raise JobFailed(f"not armed: {'; '.join(faults)}")
        self._note(request, f"armed by {request.who}", reason)
        self._folder.save_trip(None)
        self._armer = request.who, self.disarms
        self._path.command(Command("arm", request.who))

    def disarm(self, request: Request) -> None:
        self._need_control(request)
        self.disarms, self.why_disarmed = self.disarms + 1, f"disarmed by {request.who}"
        self._path.command(Command("disarm", request.who))
        # Only now, and never refused: no fault in the words may keep the loop closed.
        reason = printable(str(request.arguments.get("reason") or ""))[:MAX_TEXT]
        self._note(request, f"disarmed by {request.who}", reason)

    def withdraw(self, why: str) -> None:
        """The gateway's own disarming."""
        self.disarms, self.why_disarmed = self.disarms + 1, why
        self._path.command(Command("disarm", why))
        self._event_log.note(time.time(), "disarm", why, logging.WARNING, who="the gateway")

    def _need_control(self, request: Request) -> None:
        if (mode := self._path.site.gateway.mode) != "control":
            refusal = f"the gateway is in {mode} mode, which has nothing to {request.command}"
            self._note(request, f"refused to {request.who}: {refusal}", "")
            raise JobFailed(refusal)

    async def look(self) -> None:
        """Reads the disk anew. Looks take turns, so that a hung disk holds one thread and no answer is stale."""
        try:
            async with asyncio.timeout(DISK_S):
                while self._looking and not self._looking.done():
                    await asyncio.wait([self._looking])
                site = self._path.site
                self._looking = looking = asyncio.ensure_future(asyncio.to_thread(clearance, site))
                stored = await asyncio.shield(looking)
        except TimeoutError:
            self.stored = self.stored._replace(objections=[HUNG])
        else:
            if site is self._path.site:
                self.follow_clearance(site, stored, "disarmed")

    def _objections(self) -> list[str]:
        permitted, detail = self._path.permissive(time.time())
        contact = [] if permitted else [f"the permissive is open ({detail})"]
        return self.stored.objections + contact + self._path.actuators.rivals()

    def _note(self, request: Request, text: str, reason: str) -> None:
        """An RTU may repeat a command at every poll, which must not push the rest out of the journal."""
        if request.local or text != self._last_text or time.monotonic() - self._last_s > REPEAT_S:
            self._last_text, self._last_s = text, time.monotonic()
            fields: dict[str, Any] = {"who": request.who} | ({"reason": reason} if reason else {})
            self._event_log.note(time.time(), request.command, f"{text} ({reason})" if reason else text, **fields)
