"""What a SCADA server knows and may do, whatever its protocol: the newest points, and the rules for commands."""

import asyncio
import itertools
import math
import time
from collections import deque
from collections.abc import Callable, Sequence
from enum import Enum, auto
from ipaddress import ip_address
from typing import NamedTuple

from wadc.gateway.serve.points import HEARTBEAT, STALE, Point, Sample, Value, point_table

STALE_S = 2.0  # eight samples missed
ANSWER_S = 4.0  # masters commonly wait five seconds for a reply
REFUSALS_A_MINUTE = 10  # that are journalled
CYCLIC_S, CYCLIC_ARMS = 60.0, 3  # so many needless arms, each within this time of the last, mark a cyclic write


class Outcome(Enum):
    DONE = auto()
    ALREADY = auto()  # it was armed before
    FAILED = auto()  # the gateway refused, or did not answer in time
    FORBIDDEN = auto()  # the server did not pass it on


class Order(NamedTuple):
    """To the frame path: a client's "arm" or "disarm"."""

    ticket: int
    command: str
    client: str
    deadline_s: float  # by the monotonic clock, which the processes share


class Answer(NamedTuple):
    """From the frame path: how an order ended."""

    ticket: int
    outcome: Outcome


class Refusal(NamedTuple):
    """To the frame path, for the journal: a command that was not passed on."""

    command: str
    client: str
    why: str


class Outstation:
    def __init__(
        self,
        orders: Sequence[str],
        clients: Sequence[str],
        send: Callable[[Order | Refusal], None],
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._orders, self._clients, self._send, self._clock = orders, set(map(ip_address, clients)), send, clock
        self._values: dict[Point, Value] = dict.fromkeys(point_table(())) | {HEARTBEAT: 0}
        self._received_s, self._heartbeat = -math.inf, 0
        self._tickets = itertools.count()
        self._answers: dict[int, asyncio.Future[Outcome]] = {}
        self._refused_s = deque([-math.inf], REFUSALS_A_MINUTE)
        self._needless_arms: dict[str, tuple[int, float]] = {}  # by client: how many in a row, and its last arm

    def on_message(self, message: Sample | Answer) -> None:
        if isinstance(message, Sample):
            self._received_s, self._heartbeat = self._clock(), (self._heartbeat + 1) & 0xFFFF
            self._values = message.by_point() | {HEARTBEAT: self._heartbeat}
        elif (answer := self._answers.get(message.ticket)) and not answer.done():
            answer.set_result(message.outcome)

    @property
    def is_stale(self) -> bool:
        """Whether the frame path has stopped reporting, or has not begun."""
        return self._clock() - self._received_s >= STALE_S

    def values(self) -> dict[Point, Value]:
        """The last that was heard of each point. Each protocol has its own way to show that they are stale.

        It is the same object for as long as nothing changes.
        """
        if self.is_stale and not self._values[STALE]:
            self._values = self._values | {STALE: True}
        return self._values

    def permits(self, command: str, client: str) -> bool:
        """Whether the site file lets this client give this command. If not, the journal is told why."""
        if not self._orders:
            self.refuse(command, client, "the server is read-only")
        elif ip_address(client) not in self._clients:
            self.refuse(command, client, "the address is not among `clients`")
        elif command == "arm" and command not in self._orders:
            self.refuse(command, client, '`commands` allows only "disarm"')
        else:
            return True
        return False

    def refuse(self, command: str, client: str, why: str) -> None:
        """Tells the journal, unless refusals would flood it."""
        if len(self._refused_s) < REFUSALS_A_MINUTE or self._clock() - self._refused_s[0] > 60:
            self._refused_s.append(self._clock())
            self._send(Refusal(command, client, why))

    def end_pulse(self, client: str) -> None:
        """The client has written something other than an arm, so it does not arm at every poll."""
        self._needless_arms.pop(client, None)

    async def carry_out(self, command: str, client: str) -> Outcome:
        """Has the gateway arm or disarm, if the rules allow it."""
        if not self.permits(command, client):
            return Outcome.FORBIDDEN
        needless, armed_s = self._needless_arms.pop(client, (0, -math.inf))
        if command == "disarm":
            return await self._ask(command, client)
        needless *= self._clock() - armed_s < CYCLIC_S
        if needless >= CYCLIC_ARMS:  # it would undo every disarm at its next poll
            self.refuse(command, client, "it arms over and over; it must disarm, or pause for a minute")
            outcome = Outcome.FORBIDDEN
        else:
            outcome = await self._ask(command, client)
        self._needless_arms[client] = needless + (outcome is Outcome.ALREADY), self._clock()
        return outcome

    async def _ask(self, command: str, client: str) -> Outcome:
        ticket = next(self._tickets)
        self._answers[ticket] = asyncio.get_running_loop().create_future()
        self._send(Order(ticket, command, client, self._clock() + ANSWER_S))
        try:
            return await asyncio.wait_for(self._answers[ticket], ANSWER_S + 0.5)
        except TimeoutError:
            return Outcome.FAILED
        finally:
            del self._answers[ticket]
