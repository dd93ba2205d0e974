"""Decides which gateway of a pair may write to which device, and whether it is armed. No I/O, and no clock of its own.

Two hosts have no quorum, so the devices' heartbeats decide. A writer holds a device on a lease, which each
acknowledged write renews. The other writes only after it has seen the heartbeat stand for longer than a lease can
last. What the two tell each other makes a takeover quick and keeps it armed, but is not needed to keep it safe.
"""

import math
from collections.abc import Callable, Collection, Mapping
from enum import StrEnum
from typing import NamedTuple

from wadc.actuator_bridge.timing import PAIRED
from wadc.actuator_bridge.watch import Sight
from wadc.gateway.pair.stops import Stops
from wadc.support.immutable import Immutable

WORD_S = 0.1  # between two words
FRESH_S = 0.45  # a word counts as the present for this long: two may be lost or late
SIGHT_S = 0.25  # and a reading of a heartbeat
STILL_S = PAIRED.lease_s + PAIRED.reply_s  # after which the last write of a lease has arrived, or been given up
HEIR_S = 1.8  # after the active one's last word, for which the other alone has the right to its devices
COLD_S = 3.0  # of stillness for any other claim: an heir's right, a lease before it and a lease after it have passed
PATIENCE_S = 20.0  # for a device that is slow to come back, before it claims the others and so must disarm
# Two that cannot talk take turns by their hosts' clocks. A claim shows on the device before the other's turn comes.
TURN_S, CLAIMING_S = 1.0, 0.25


class Role(StrEnum):
    ACTIVE = "active"
    STANDBY = "standby"


class Word(Immutable):
    """What one gateway says of itself."""

    role: Role = Role.STANDBY
    armed: bool = False
    holds: tuple[str, ...] = ()  # the devices that it writes to
    driving: tuple[str, ...] = ()  # those of them that are in the loop
    handing: bool = False  # it has just let go of the devices, for the other to take at once
    stops: Stops = Stops()


class Rule(NamedTuple):
    role: Role
    holds: Callable[["Member"], object]
    then: Role
    reason: str


# The first row of the present role that holds gives the next role.
TABLE = (
    Rule(Role.ACTIVE, lambda m: m.is_outranked, Role.STANDBY, "the other gateway is active too"),
    Rule(Role.ACTIVE, lambda m: m.has_lost_all, Role.STANDBY, "no actuator has acknowledged a write in time"),
    Rule(Role.STANDBY, lambda m: m.handed, Role.ACTIVE, "the other gateway has handed over"),
    Rule(Role.STANDBY, lambda m: m.inherited, Role.ACTIVE, "the other gateway has stopped writing"),
    Rule(Role.STANDBY, lambda m: m.finds_nobody, Role.ACTIVE, "no gateway was writing"),
)


class Member:
    """One gateway of a pair. `now_s` is monotonic, and `wall_s` the host's clock."""

    def __init__(self, rank: int, start_armed: bool, stops: Stops, now_s: float) -> None:
        self.rank, self.role, self.stops = rank, Role.STANDBY, stops
        self.peer = Word()
        self.claims: list[str] = []  # the devices that the last `update` allows it to begin writing to
        self.letting_go = False  # of its devices, to hand over
        self._armed = start_armed
        self._now_s = self._wall_s = self._since_s = now_s  # the last: when its role began
        self._sights: Mapping[str, Sight] = {}
        self._heard_s = self._handed_s = -math.inf
        self._claimed_s = -math.inf  # when the other last added to the devices that it holds
        self._held_s: dict[str, float] = {}  # and when it last held each
        # Who was last known to be active, the other or this one: its word, and when it gave that.
        self._last_active, self._last_active_s, self._is_heir = Word(), -math.inf, False

    @property
    def armed(self) -> bool:
        """On a standby: whether the pair is."""
        return self._armed and not self.stops.standing

    def arm(self) -> None:
        """Only on the active one. It clears the stops that are known here, and no other."""
        self._armed, self.stops = True, self.stops.clearing()

    def stop(self, wall_s: float, text: str, cause: str = "") -> None:
        """A disarm or, with a cause, a trip."""
        self._armed, self.stops = False, self.stops.adding(self.rank, wall_s, cause, text)

    def hand_over(self, now_s: float) -> None:
        """After `letting_go`, once its last write has been answered."""
        self.role, self.letting_go, self._since_s, self._handed_s = Role.STANDBY, False, now_s, now_s

    def word(self, now_s: float, in_loop: Collection[str]) -> Word:
        holds = self._last_active.holds if self.role == Role.ACTIVE else ()
        driving, handing = tuple(name for name in holds if name in in_loop), now_s - self._handed_s < FRESH_S
        return Word(role=self.role, armed=self.armed, holds=holds, driving=driving, handing=handing, stops=self.stops)

    def hear(self, word: Word, sent_s: float) -> None:
        """Words come in order. `sent_s` is on this host's clock, and no later than the word was truly sent."""
        was_active = self.peer.role == Role.ACTIVE
        self.peer, self._heard_s, self.stops = word, sent_s, self.stops.merging(word.stops)
        if word.role == Role.ACTIVE and self.role == Role.STANDBY and sent_s > self._last_active_s:
            if not (self._is_heir and was_active and {*word.holds} <= {*self._last_active.holds}):
                self._claimed_s = sent_s
            self._held_s |= dict.fromkeys(word.holds, sent_s)
            self._last_active, self._last_active_s, self._is_heir, self._armed = word, sent_s, True, word.armed
            self._handed_s = -math.inf  # it has taken them, and must not take them again after handing them back

    def update(self, now_s: float, wall_s: float, sights: Mapping[str, Sight], objection: str = "") -> str:
        """Why the role has changed, or empty. `sights` are of the devices that may be written to.

        With an `objection`, it takes over only disarmed.
        """
        self._now_s, self._wall_s, self._sights, self.claims = now_s, wall_s, sights, []
        rule = next((rule for rule in TABLE if rule.role == self.role and rule.holds(self)), None)
        reason = rule.reason if rule else ""
        if rule and rule.then == Role.ACTIVE:
            self.claims = self.handed or self.inherited
            if self.armed and (doubt := objection or self._doubt()):
                reason += f"; it takes over disarmed, since {doubt}"
                self.stop(wall_s, f"disarmed at the takeover, since {doubt}")
        if rule:
            self.role, self._since_s, self.letting_go, self._handed_s = rule.then, now_s, False, -math.inf
        if self.role == Role.ACTIVE and not self.letting_go:
            self.claims = self.claims or self._abandoned()
            holds = tuple(name for name, sight in sights.items() if sight.held or name in self.claims)
            self._last_active, self._last_active_s, self._is_heir = Word(holds=holds), now_s, False
        return reason

    @property
    def hears_peer(self) -> bool:
        return self._now_s - self._heard_s < FRESH_S

    @property
    def hears_active(self) -> bool:
        return self.hears_peer and self.peer.role == Role.ACTIVE

    @property
    def peer_drives(self) -> bool:
        """Whether the other's loop is closed now, or is about to be."""
        return (self.hears_active and bool(self.peer.driving)) or self._now_s - self._handed_s < FRESH_S

    @property
    def is_outranked(self) -> bool:
        """Of two that meet as active ones, one that holds a device stays, and else the first by rank."""
        holds = any(sight.held for sight in self._sights.values())
        return self.hears_active and (bool(self.peer.holds), self.rank) > (holds, 1 - self.rank)

    @property
    def has_lost_all(self) -> bool:
        return bool(self._sights) and not self.letting_go and not any(each.held for each in self._sights.values())

    @property
    def handed(self) -> list[str]:
        """The devices that the other has just let go of."""
        if not (self._is_heir and self.hears_peer and self.peer.handing):
            return []
        return [name for name in self._last_active.holds if name in self._seen()]

    @property
    def inherited(self) -> list[str]:
        """The other's devices, once every one of them is seen to stand."""
        holds, seen = self._last_active.holds, self._seen()
        has_right = self._is_heir and self._now_s - self._last_active_s < HEIR_S
        # A lease begins before its first write, so the stillness before a claim says nothing.
        stand = all(name in seen and seen[name].seen_s - self._claimed_s >= STILL_S for name in holds)
        stand &= all(each.still_s >= STILL_S for each in seen.values())
        if not (has_right and stand and holds):
            return []
        if self.peer.role == Role.ACTIVE:
            return list(holds)
        # One that has stepped down lost them one by one, and claims none for a while.
        return [name for name in seen if self._last_active_s - self._held_s.get(name, -math.inf) < STILL_S]

    @property
    def finds_nobody(self) -> bool:
        """At a start, after both have lost the devices, or when the other had long been out of hearing."""
        if self.hears_active or self._now_s - self._since_s < COLD_S or not self._is_own_turn():
            return False
        if self.armed and self._unaccounted() and self._now_s - self._since_s < PATIENCE_S:
            return False
        stand = all(each.still_s >= COLD_S for each in self._seen().values())
        return stand and bool(self._abandoned() or not self._sights)

    def _seen(self) -> dict[str, Sight]:
        return {name: each for name, each in self._sights.items() if self._now_s - each.seen_s < SIGHT_S}

    def _is_own_turn(self) -> bool:
        return (self._wall_s - self.rank * TURN_S) % (2 * TURN_S) < CLAIMING_S

    def _abandoned(self) -> list[str]:
        seen = self._seen() if self._is_own_turn() else {}
        return [name for name, each in seen.items() if each.still_s >= COLD_S and each.free and not each.held]

    def _unaccounted(self) -> list[str]:
        """The devices that were lately held, and of which neither their heartbeat nor the other gateway tells."""
        return [] if self.hears_peer else [name for name in self._last_active.holds if name not in self._seen()]

    def _doubt(self) -> str:
        """Why the last known state of the pair may not be its last state."""
        last, seen = self._last_active, self._seen()
        unheard_s = self._last_active_s + FRESH_S * self._is_heir
        if any(each.moved_s > unheard_s for each in self._sights.values()):
            return "someone has written to the actuators who could not be heard, and may have tripped"
        if self.hears_peer:
            return ""
        if unseen := self._unaccounted():
            return f"the other gateway cannot be heard, and may be writing to {', '.join(unseen)}"
        if not all(seen[name].in_loop for name in last.driving if name in seen):
            return "the other gateway opened the loop after its last word, and may have tripped"
        return ""
