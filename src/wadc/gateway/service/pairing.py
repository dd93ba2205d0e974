"""Makes this gateway one of a pair: joins the pair's protocol to the links, the supervisor and the operator."""

import asyncio
import json
import logging
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from wadc.controller.supervision.supervisor import Cause, State
from wadc.estimator import Alarm
from wadc.gateway.loop.pipeline import Command
from wadc.gateway.messages.status import PairStatus, Status
from wadc.gateway.pair.peer import Peer
from wadc.gateway.pair.protocol import SIGHT_S, Member, Role, Word
from wadc.gateway.pair.stops import Stop, Stops
from wadc.gateway.pair.wire import Message, Wire
from wadc.gateway.serve.operator.console import Answer, Handler, Request
from wadc.gateway.service.arming import Arming
from wadc.gateway.service.event_log import EventLog
from wadc.gateway.service.frame_path import FramePath
from wadc.gateway.service.mirror import Mirror
from wadc.gateway.state.folder import StateFolder
from wadc.gateway.state.latch import Trip
from wadc.support.errors import BadInput, JobFailed
from wadc.support.stored import Format
from wadc.support.text import printable

log = logging.getLogger(__name__)

STOPS = Format("wadc-pair-stops")
AT_HOME = ("status", "reload", "trigger", "note-test")  # any other command is the active gateway's to do
HANDOVER_S = 2.0  # for the other to say that it has taken over
OWN_TROUBLES = (Cause.STALE, Cause.LATE, Cause.CLOCK)  # pauses that the other host may not share
GIVE_WAY_S = 3.0  # longer than the pause that one late frame costs
ALARM_AFTER_S = 10.0  # with no standby that is ready; a new design takes it a few seconds to follow


class Pairing:
    """On the standby the whole frame path runs as on the active one, but its links only read."""

    def __init__(
        self, folder: StateFolder, event_log: EventLog, path: FramePath, arming: Arming, mirror: Mirror, do: Handler
    ) -> None:
        """`do` does a command on this gateway."""
        assert path.site.standby
        self._folder, self._event_log, self._path, self._arming = folder, event_log, path, arming
        self._supervisor, self.mirror, self._do = event_log.supervisor, mirror, do
        own, other = path.site.standby.addresses
        wire = Wire(own, other, path.keyring if path.site.tls else None)
        self._peer = mirror.peer = Peer(wire, self._speak, self._hear, self._do_for_peer, mirror.path_of)
        self._their: Message = {}  # the other's last word, whole
        self._unready_s: float | None = None  # since when

    def start(self) -> None:
        """After `Arming.start`, and before anything is connected, so it may wait for the disk."""
        assert self._path.site.standby
        supervisor = self._supervisor
        try:
            stops = STOPS.load(self._folder.layout.stops, lambda stored: Stops(**stored["stops"])) or Stops()
        except BadInput as error:  # a trip is in the latch too
            log.warning("the pair's stops are learnt anew from the other gateway: %s", error)
            stops = Stops()
        self.member = Member(self._path.site.standby.rank, supervisor.armed, stops, time.monotonic())
        if supervisor.harm and not stops.trip:
            self.member.stop(time.time(), supervisor.harm_text, supervisor.harm.value)
        self._stops, self._armed = stops, supervisor.armed  # as they were last put into effect
        self._take_role()
        self._put_into_effect()

    async def run(self) -> None:
        await asyncio.gather(self._peer.run(), self.mirror.keep_copying(self.member), self._give_way())

    def update(self) -> None:
        """At each tick of the frame path, and with each word of the other."""
        member, actuators, before = self.member, self._path.actuators, self._essence()
        self._notice_supervisor()
        if not self._supervisor.stopping:
            sights = {name: link.sight for name, link in actuators.by_name.items() if name in actuators.writable}
            objection = "" if member.role == Role.ACTIVE else self._objection()
            if reason := member.update(time.monotonic(), time.time(), sights, objection):
                self._take_role()
                self._note(f"this gateway is {member.role} now: {reason}", logging.WARNING)
            for name in member.claims:
                actuators.grant(name, carry_on=bool(reason))
        self.mirror.follow(member, self._their.get("state") == State.PROBING)
        self._put_into_effect()
        if self._essence() != before or self._peer.is_word_due:
            self._peer.tell()

    def leave(self) -> None:
        """The gateway is stopping, and the other must hear that this is why the loop opens."""
        self._peer.tell()

    async def operate(self, request: Request) -> Answer:
        if self.member.role == Role.ACTIVE or request.command in AT_HOME:
            return await self._do_and_tell(request)
        if request.command == "disarm":
            self._arming.disarm(request)
            self.member.stop(time.time(), f"disarmed by {request.who}")
            self.update()
        if self.member.hears_active:
            return await self._peer.forward(request)
        if request.command == "disarm" and self.member.hears_peer:  # neither is active, and both know
            return await self._do(Request("status", request.who)) if request.local else {}
        if request.command == "disarm":
            raise JobFailed("this standby is disarmed, but the other gateway cannot be heard: disarm on its host too")
        raise JobFailed(f"this gateway is the standby, and no active one can be heard{self._fault()}")

    async def hand_over(self, request: Request) -> Answer:
        """The last setpoint stands for a frame or two, until the other's first takes its place."""
        member, links, reason = self.member, self._path.actuators.links, request.text("reason")
        if why := self._why_unready() or ("a probe is under way" if self.mirror.prober.busy else ""):
            raise JobFailed(f"no handover: {why}")
        if member.letting_go:
            raise JobFailed("no handover: another is under way")
        self._note(f"handover by {request.who}{reason and f' ({reason})'}", who=request.who)
        member.letting_go = True
        for link in links:
            link.permit(False)
        try:
            await _until(lambda: not any(link.write_in_flight for link in links))
        finally:  # also if the caller leaves: nothing else would take the devices back
            member.hand_over(time.monotonic())
            self._take_role()
            self._peer.tell()
        if not await _until(lambda: member.hears_active):
            raise JobFailed("the other gateway has not taken over; whichever can will do so within seconds")
        return {"active": self._path.site.standby and self._path.site.standby.peer}

    def report(self, status: Status) -> None:
        member, why = self.member, self._why_unready()
        release = printable(str(self._peer.their_facts.get("release", ""))) if member.hears_peer else ""
        status.pair = PairStatus(member.role.value, not why, why, member.hears_peer, release, self.mirror.differences)
        self._unready_s = (self._unready_s or status.time_s) if why else None
        if self._unready_s and status.time_s - self._unready_s > ALARM_AFTER_S:
            status.alarms += (Alarm("pair:standby", "warning", f"no standby is ready: {why}", self._unready_s),)
        if member.role == Role.STANDBY:
            status.armed, status.active, status.in_loop = member.armed, False, []
            if member.armed:
                status.state, status.cause, status.reason = (
                    State.STANDBY.value,
                    "",
                    "this gateway is the pair's standby",
                )
                status.arm_objections = []
            for actuator in status.actuators:
                actuator.in_loop, actuator.saturated, actuator.setpoint = False, False, 0.0
        if status.state == State.DISARMED and (stops := member.stops.standing):
            status.reason = f"{printable(stops[-1].text)}; run `wadc arm`"

    async def _give_way(self) -> None:
        """An active gateway that has lost its PMUs or its clock still writes zeros, so the standby would wait on."""
        blind_s = 0.0
        while True:
            await asyncio.sleep(GIVE_WAY_S / 10)
            is_blind = self.member.role == Role.ACTIVE and self._supervisor.cause in OWN_TROUBLES
            blind_s = blind_s + GIVE_WAY_S / 10 if is_blind and not self._why_unready() else 0.0
            if blind_s >= GIVE_WAY_S:
                with suppress(JobFailed):
                    await self.hand_over(Request("handover", "the gateway", {"reason": "only the standby has data"}))

    def _speak(self) -> Message:
        member, supervisor = self.member, self._supervisor
        word = member.word(time.monotonic(), self._path.pipeline.in_loop).model_dump(mode="json")
        unready = self._own_unreadiness() if member.role == Role.STANDBY else ""
        return word | {"state": supervisor.state.value, "unready": unready, "armed_by": self._arming.armed_by}

    def _hear(self, message: Message, sent_s: float) -> None:
        word = Word.model_validate(message)
        self._their = message
        if word.role == Role.ACTIVE and self.member.role == Role.STANDBY:
            self._arming.follow_armer(str(message.get("armed_by") or ""))
        self._path.guarded(partial(self._take_word, word, sent_s))

    def _take_word(self, word: Word, sent_s: float) -> None:
        self._notice_supervisor()  # first, since an arming here clears only the stops that were known here
        self.member.hear(word, sent_s)
        self.update()

    async def _do_for_peer(self, request: Request) -> Answer:
        if self.member.role != Role.ACTIVE:
            raise JobFailed("the roles have just changed; ask again")
        return await self._do_and_tell(request)

    async def _do_and_tell(self, request: Request) -> Answer:
        try:
            return await self._do(request)
        finally:
            self.update()

    def _notice_supervisor(self) -> None:
        """The active one's trips, armings and disarmings become the pair's. A standby's are only those of a mirror."""
        member, supervisor = self.member, self._supervisor
        if member.role != Role.ACTIVE:
            return
        if supervisor.armed and not self._armed:
            member.arm()
        elif supervisor.harm and not self._stops.trip:
            member.stop(time.time(), supervisor.harm_text, supervisor.harm.value)
        elif self._armed and not supervisor.armed:
            member.stop(time.time(), self._arming.why_disarmed)
        else:
            return
        self._armed = supervisor.armed
        self._keep_stops()

    def _put_into_effect(self) -> None:
        member, supervisor, command = self.member, self._supervisor, self._path.command
        for stop in self._keep_stops():
            if member.role == Role.ACTIVE and not stop.cause:
                self._arming.withdraw(printable(stop.text))  # which also ends a probe
        drives = member.armed and (member.role == Role.ACTIVE or member.peer_drives)
        if trip := member.stops.trip:
            if not supervisor.harm:
                command(Command("latch", printable(trip.text)))
        elif supervisor.harm or (drives and not supervisor.armed):
            taken_out = json.dumps(supervisor.taken_out)  # only a person's arming puts these back
            command(Command("arm", "the pair"))
            command(Command("taken_out", taken_out))
        if supervisor.armed and not drives:
            command(Command("disarm", "the pair"))
        self._armed = supervisor.armed

    def _keep_stops(self) -> list[Stop]:
        """Stores the ledger and the latch if they have changed. Gives the stops that are new."""
        before, stops = self._stops, self.member.stops
        if stops == before:
            return []
        self._stops = stops
        self._folder.save_stops(partial(STOPS.save, self._folder.layout.stops, {"stops": stops.model_dump()}))
        if (trip := stops.trip) != before.trip:
            self._folder.save_trip(Trip(trip.time_s, trip.cause, trip.text) if trip else None)
            self._note(f"the pair has tripped: {trip.text}" if trip else "the pair's trip is cleared")
        self._peer.tell()
        return [stop for stop in stops.standing if stop not in before.standing]

    def _take_role(self) -> None:
        self._event_log.standing_by = standing_by = self.member.role == Role.STANDBY
        self._path.actuators.stand_by(standing_by)
        self.mirror.stand_by(standing_by)

    def _essence(self) -> tuple[object, ...]:
        """What the other must hear at once when it changes."""
        return self.member.role, self.member.armed, self._supervisor.state

    def _objection(self) -> str:
        """To taking over armed."""
        if differences := self.mirror.differences:
            return f"the site files differ in {', '.join(differences[:5])}" + " and more" * (len(differences) > 5)
        return self.mirror.unreadable or ("; ".join(self._arming.stored.objections) if self.member.armed else "")

    def _why_unready(self) -> str:
        """Why no standby could take over now, as either gateway sees it."""
        member = self.member
        if not member.hears_peer:
            return f"the other gateway cannot be heard{self._fault()}"
        if member.role == member.peer.role:
            return "neither gateway is active" if member.role == Role.STANDBY else "both gateways are active"
        return self._own_unreadiness() if member.role == Role.STANDBY else printable(str(self._their.get("unready")))

    def _own_unreadiness(self) -> str:
        member, supervisor, links = self.member, self._supervisor, self._path.actuators.by_name
        if not member.hears_active:
            return "the standby does not hear the active gateway"
        if why := self._objection() or self.mirror.lag(member):
            return why
        for name in member.peer.holds:
            if name not in links or name not in self._path.actuators.writable:
                return f"the standby may not write to {name}"
            if not links[name].available or time.monotonic() - links[name].sight.seen_s > 2 * SIGHT_S:
                return f"the standby cannot use {name}: {links[name].detail}"
        if supervisor.stopping or not (supervisor.has_seen_good_data and supervisor.calm_s >= supervisor.resume_s):
            return f"the standby has no good data: {supervisor.doubt_text or 'none has come'}"
        if self._their.get("state") == State.ACTIVE and supervisor.state != State.ACTIVE:
            return f"the standby's law is not yet in step: it would be {supervisor.state}"
        return ""

    def _fault(self) -> str:
        return f" ({printable(self._peer.fault)})" if self._peer.fault else ""

    def _note(self, text: str, level: int = logging.INFO, **fields: str) -> None:
        self._event_log.note(time.time(), "pair", printable(text), level, role=self.member.role.value, **fields)


async def _until(condition: Callable[[], bool]) -> bool:
    until_s = time.monotonic() + HANDOVER_S
    while not (holds := condition()) and time.monotonic() < until_s:  # noqa: ASYNC110
        await asyncio.sleep(0.001)
    return holds
