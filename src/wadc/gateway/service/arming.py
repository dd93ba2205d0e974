"""An operator's `arm` and `disarm`: their conditions, the latch, and the journal's word on who gave them."""

import time

from wadc.gateway.loop.pipeline import Command
from wadc.gateway.operator import untested
from wadc.gateway.service.event_log import EventLog
from wadc.gateway.service.frame_path import FramePath
from wadc.gateway.state.folder import StateFolder
from wadc.support.errors import JobFailed


class Arming:
    def __init__(self, folder: StateFolder, event_log: EventLog, path: FramePath) -> None:
        self._folder, self._event_log, self._path = folder, event_log, path

    def restore_trip(self) -> None:
        if self._path.site.gateway.mode == "control" and (trip := self._folder.load_trip(time.time())):
            self._path.command(Command("latch", trip.reason))

    def arm(self, who: str) -> None:
        """Raises JobFailed to refuse."""
        self._need_control("arm")
        if (
            self._event_log.supervisor.armed
        ):  # a refusal would be untrue, and the checks would wait for the disk in the loop
            self._event_log.note(time.time(), "arm", f"already armed when {who} asked", who=who)
            return
        if faults := "; ".join(self._objections()):
            self._event_log.note(time.time(), "arm", f"refused to {who}: {faults}", who=who)
            raise JobFailed(f"not armed: {faults}")
        self._event_log.note(time.time(), "arm", f"armed by {who}", who=who)
        self._folder.save_trip(None)
        self._path.command(Command("arm", who))

    def disarm(self, who: str) -> None:
        self._need_control("disarm")
        self._path.command(Command("disarm", who))
        self._event_log.note(time.time(), "disarm", f"disarmed by {who}", who=who)

    def _need_control(self, order: str) -> None:
        if self._path.site.gateway.mode != "control":
            raise JobFailed(f"the gateway is in {self._path.site.gateway.mode} mode, which has nothing to {order}")

    def _objections(self) -> list[str]:
        faults = [] if self._path.site.control.start_armed else untested(self._path.site)
        permitted, detail = self._path.permissive(time.time())
        return faults + ([] if permitted else [f"the permissive is open ({detail})"])
