"""Acknowledging and shelving alarms. Neither removes one from the status, and neither covers a worse level."""

import asyncio
import logging
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

from wadc.estimator import Alarm
from wadc.gateway.messages.status import Handling, Status
from wadc.gateway.serve.operator.console import Answer, Request
from wadc.gateway.state.folder import StateFolder
from wadc.gateway.state.handled_alarms import read_handled, write_handled
from wadc.support.errors import BadInput, JobFailed
from wadc.support.text import utc

MAX_SHELF_MINUTES = 7 * 24 * 60
RETURN_S = 300.0  # after a start, for the alarms of the run before to come back


class AlarmHandling:
    def __init__(self, folder: StateFolder, note: Callable[..., None], clock: Callable[[], float] = time.time) -> None:
        self._folder, self._note, self._clock = folder, note, clock
        self._handled = read_handled(folder.layout.handled_alarms)
        self._awaited, self._started_s = set(self._handled), clock()
        self._standing: Sequence[Alarm] = ()
        self.follows = False  # as the standby of a pair, it ends nothing and stores nothing

    def report(self, status: Status) -> None:
        """After `status.alarms` has been filled in. This is also where acknowledgements and shelves end."""
        self._standing, levels = status.alarms, {alarm.name: alarm.level for alarm in status.alarms}
        now_s = status.time_s
        self._awaited = self._awaited - levels.keys() if abs(now_s - self._started_s) < RETURN_S else set()
        for name, handling in () if self.follows else list(self._handled.items()):
            level, until_s = levels.get(name), handling.shelved_until_s
            if (handling.level, level) == ("warning", "alarm"):
                self._end(name, now_s, "it has risen from a warning to an alarm")
            elif until_s is not None and not handling.time_s - 60 <= now_s < until_s:  # or the clock was put back
                self._end(name, now_s, "its time is up")
            elif until_s is None and level is None and name not in self._awaited:
                self._store(name, None)
            elif until_s is None and (handling.level, level) == ("alarm", "warning"):
                self._store(name, replace(handling, level="warning"))  # should it rise again, that is news
        status.handled = self._handled

    async def follow_disk(self) -> None:
        """The other gateway of a pair may have changed the file."""
        self._handled = await asyncio.to_thread(read_handled, self._folder.layout.handled_alarms)

    async def acknowledge(self, request: Request) -> Answer:
        """The alarm of that name, or with no name all that stand. It holds until the alarm clears or worsens."""
        name, reason = request.text("name"), request.text("reason")
        alarms = [self._find(name)] if name else self._standing
        new = [alarm for alarm in alarms if alarm.name not in self._handled]
        for alarm in new:
            self._store(alarm.name, Handling(alarm.level, request.who, self._clock(), reason))
            self._tell(request, alarm.name, f"acknowledged by {request.who}: {alarm.text}", reason)
        return {"acknowledged": [alarm.name for alarm in new]}

    async def shelve(self, request: Request) -> Answer:
        """It holds for its time, also if the alarm comes and goes."""
        minutes, reason, now_s = request.argument("minutes", float, 0), request.text("reason"), self._clock()
        if not 0 < minutes <= MAX_SHELF_MINUTES:
            raise BadInput(f"an alarm is shelved for more than 0 and at most {MAX_SHELF_MINUTES} minutes, a week")
        alarm, until_s = self._find(request.text("name")), now_s + 60 * minutes
        self._store(alarm.name, Handling(alarm.level, request.who, now_s, reason, until_s))
        text = f"shelved until {utc(until_s)} by {request.who}: {alarm.text}"
        self._tell(request, alarm.name, text, reason, until_s=until_s)
        return {"name": alarm.name, "level": alarm.level, "until_s": until_s}

    async def unshelve(self, request: Request) -> Answer:
        name, reason = request.text("name"), request.text("reason")
        shelved = [each for each, handling in self._handled.items() if handling.shelved_until_s is not None]
        if name not in shelved:
            raise JobFailed(f"{name!r} is not shelved; those that are: {', '.join(shelved) or 'none'}")
        self._store(name, None)
        self._tell(request, name, f"{name} taken off the shelf by {request.who}", reason)
        return {"name": name}

    def _find(self, name: str) -> Alarm:
        for alarm in self._standing:
            if alarm.name == name:
                return alarm
        names = ", ".join(alarm.name for alarm in self._standing) or "none"
        raise JobFailed(f"no alarm named {name!r} stands; those that do: {names}")

    def _end(self, name: str, now_s: float, why: str) -> None:
        if self._handled[name].shelved_until_s is not None:
            self._note(now_s, "unshelve", f"{name} is no longer shelved: {why}", logging.WARNING, name=name)
        self._store(name, None)

    def _store(self, name: str, handling: Handling | None) -> None:
        """A new dictionary each time, since snapshots and the disk's thread hold the old one."""
        others = {each: kept for each, kept in self._handled.items() if each != name}
        self._handled = others | ({name: handling} if handling else {})
        job = partial(write_handled, self._folder.layout.handled_alarms, self._handled)
        self._folder.bulk.submit("the handled alarms", job)

    def _tell(self, request: Request, name: str, text: str, reason: str, **fields: float) -> None:
        text = f"{text} ({reason})" if reason else text
        self._note(self._clock(), request.command, text, name=name, who=request.who, reason=reason, **fields)
