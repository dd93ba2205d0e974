"""Two members and two devices through random kills, hangs, restarts, cut links, trips and commands."""

import math
import random
from collections import Counter, deque
from dataclasses import dataclass, field

import pytest

from wadc.actuator_bridge.takeover import HeartbeatWatch
from wadc.actuator_bridge.timing import PAIRED
from wadc.actuator_bridge.watch import Sight
from wadc.gateway.pair.protocol import Member, Role
from wadc.gateway.pair.stops import Stops

TICK_S, DEVICES = 0.05, ("A", "B")


@dataclass
class Host:
    rank: int
    disk: Stops = field(default_factory=Stops)
    member: Member | None = None
    wakes_s: float = 0.0

    def start(self, now_s, armed=False):
        self.member, self.inbox = Member(self.rank, armed, self.disk, now_s), deque()
        self.watches, self.in_loop = {name: HeartbeatWatch() for name in DEVICES}, dict.fromkeys(DEVICES, False)
        self.leased_s, self.driving = dict.fromkeys(DEVICES, -math.inf), ()

    def holds(self, name, now_s):
        return self.member is not None and now_s - self.leased_s[name] <= PAIRED.lease_s


class World:
    def __init__(self):
        self.now_s, self.beat, self.cut = 0.0, 0, set()
        self.hosts = Host(0), Host(1)
        self.devices = dict.fromkeys(DEVICES, (0, False))  # the heartbeat, and whether in the loop
        self.tripped = False  # a trip has left its host, and nobody has armed since
        self.reasons, self.driven_s = Counter(), -math.inf
        for host in self.hosts:
            host.start(0.0)

    @property
    def active(self):
        return [host for host in self.hosts if self.runs(host) and host.member.role == Role.ACTIVE]

    def runs(self, host):
        return host.member is not None and self.now_s >= host.wakes_s

    def run(self, seconds):
        for _ in range(round(seconds / TICK_S)):
            self.now_s += TICK_S
            for act in (self.decide, self.write, self.tell):  # both at once, so neither sees what the other decides
                for host in filter(self.runs, self.hosts):
                    act(host)
            assert not any(all(host.holds(name, self.now_s) for host in self.hosts) for name in DEVICES), "two writers"

    def step(self, host):
        self.decide(host)
        self.write(host)
        self.tell(host)

    def decide(self, host):
        member, now_s, sights = host.member, self.now_s, {}
        while host.inbox:
            member.hear(*host.inbox.popleft())
        for name, watch in host.watches.items():
            if not host.holds(name, now_s) and (host.rank, name) not in self.cut:
                beat, host.in_loop[name] = self.devices[name]
                watch.see(beat, now_s, now_s)
            held = host.holds(name, now_s)
            sights[name] = Sight(held, watch.seen_s, watch.still_s, watch.moved_s, host.in_loop[name], True)
        self.reasons[member.update(now_s, now_s, sights)] += 1
        host.leased_s |= {name: host.watches[name].seen_s for name in member.claims}
        if member.role == Role.STANDBY:
            host.leased_s = dict.fromkeys(DEVICES, -math.inf)

    def write(self, host):
        """Returns whether a device that was in the loop has heard."""
        held, before = [name for name in DEVICES if host.holds(name, self.now_s)], host.driving
        host.driving, reached = tuple(held) if host.member.armed else (), False
        for name in (name for name in held if (host.rank, name) not in self.cut):
            assert not (host.driving and self.tripped), "a tripped loop has closed"
            self.beat += 1
            self.devices[name], host.leased_s[name] = (self.beat, bool(host.driving)), self.now_s
            host.watches[name].write(self.beat, self.now_s)
            self.driven_s, reached = self.now_s if host.driving else self.driven_s, reached or name in before
        return reached

    def tell(self, host):
        host.disk, other = host.member.stops, self.hosts[1 - host.rank]
        if other.member and (host.rank, "peer") not in self.cut:
            other.inbox.append((host.member.word(self.now_s, host.driving), self.now_s))

    def arm(self):
        for host in self.active[:1]:
            self.step(host)
            if host.member.role == Role.ACTIVE:
                host.member.arm()
                self.tripped = False

    def trip(self, host):
        self.step(host)
        alone = not any(other.driving for other in self.hosts if other is not host and other.member)
        if host.driving:
            host.member.stop(self.now_s, "it grew", "growth")
            self.tripped |= self.write(host) and alone
            self.tell(host)

    def hand_over(self, host):
        self.step(host)
        if host.member.role == Role.ACTIVE and host.member.hears_peer:
            host.leased_s, host.driving = dict.fromkeys(DEVICES, -math.inf), ()
            host.member.hand_over(self.now_s)
            self.tell(host)

    def happen(self, draw):
        host, link = draw.choice(self.hosts), draw.choice([*DEVICES, "peer", "all"])
        match draw.choice(["kill", "start", "start", "hang", "cut", "cut", "mend", "trip", "arm", "arm", "handover"]):
            case "kill":
                host.member = None
            case "start" if host.member is None:
                host.start(self.now_s)
            case "hang":
                host.wakes_s = self.now_s + draw.choice([0.3, 0.6, 0.9, 1.1, 2, 5]) * draw.uniform(0.8, 1.2)
            case "cut":
                self.cut |= {(host.rank, name) for name in (*DEVICES, "peer") if link in (name, "all")}
                self.cut |= {(1 - host.rank, "peer")} if link in ("peer", "all") and draw.random() < 0.7 else set()
            case "mend":
                self.cut = {each for each in self.cut if draw.random() < 0.3}
            case "trip" if self.runs(host):
                self.trip(host)
            case "arm":
                self.arm()
            case "handover" if self.runs(host):
                self.hand_over(host)


def closed_pair():
    world = World()
    world.run(6)
    world.arm()
    world.run(1)
    (active,) = world.active
    return world, active, world.hosts[1 - active.rank]


def test_no_sequence_gives_two_writers_or_forgets_a_trip_and_a_mended_pair_has_one_active(runs=25):
    reasons = Counter()
    for seed in range(runs):
        (world, *_), draw = closed_pair(), random.Random(seed)
        for _ in range(30):
            world.happen(draw)
            world.run(draw.choice([0, 0.05, 0.2, 0.5, 1, 4]))
        world.cut.clear()
        for host in (host for host in world.hosts if host.member is None):
            host.start(world.now_s)
        world.run(13)
        (active,) = world.active
        assert all(active.holds(name, world.now_s) for name in DEVICES), seed
        assert world.hosts[0].disk == world.hosts[1].disk, seed
        reasons += world.reasons
    for words in ("handed over", "stopped writing", "acknowledged", "who could not be heard", "no gateway was"):
        assert any(words in reason for reason in reasons), words


def test_of_two_that_start_together_and_cannot_talk_one_writes():
    world = World()
    world.cut = {(0, "peer"), (1, "peer")}
    world.run(8)
    assert len(world.active) == 1


def test_one_that_wakes_just_as_the_other_takes_over_does_not_take_that_for_silence():
    world, first, second = closed_pair()
    first.wakes_s = world.now_s + 0.92
    while not second.member.claims:
        world.run(TICK_S)
    world.cut = {(first.rank, name) for name in DEVICES}
    world.run(2)
    assert world.active == [second]


def test_devices_that_the_other_lost_one_by_one_are_all_taken_over():
    world, first, second = closed_pair()
    for name in DEVICES:
        world.cut.add((first.rank, name))
        world.run(0.15)
    world.run(1)
    assert second.driving == DEVICES


@pytest.mark.parametrize(("later_s", "armed"), [(8, True), (30, False)])
def test_one_that_is_alone_waits_a_while_for_all_its_devices_to_come_back(later_s, armed):
    world, first, second = closed_pair()
    second.member, world.cut = None, {(first.rank, name) for name in DEVICES}
    world.run(1)
    world.cut.remove((first.rank, "A"))
    world.run(later_s)
    world.cut.clear()
    world.run(6)
    assert world.active == [first] and first.member.armed == armed


def test_the_loop_can_be_handed_back_at_once():
    world, first, second = closed_pair()
    for host in (first, second):
        world.hand_over(host)
        world.run(0.1)
    world.run(1)
    assert world.active == [first] and world.driven_s == world.now_s


@pytest.mark.parametrize("how", ["dies", "hangs", "loses its network", "loses its devices"])
def test_the_standby_takes_over_armed_within_a_second_and_a_half(how):
    world, active, standby = closed_pair()
    active.member, active.wakes_s = None if how == "dies" else active.member, world.now_s + 5 * (how == "hangs")
    world.cut = {(active.rank, name) for name in DEVICES if "loses" in how}
    world.cut |= {(0, "peer"), (1, "peer")} if "network" in how else set()
    world.run(1.2)
    assert world.active == [standby] and world.driven_s == world.now_s
    world.cut.clear()
    world.run(10)
    assert world.active == [standby] and world.driven_s == world.now_s


@pytest.mark.parametrize(("unheard_s", "why"), [(0, "opened the loop after its last word"), (5, "could not be heard")])
def test_a_standby_that_may_have_missed_a_trip_takes_over_disarmed_and_says_why(unheard_s, why):
    world, active, standby = closed_pair()
    world.cut = {(0, "peer"), (1, "peer")}
    world.run(unheard_s)
    world.trip(active)
    active.member = None
    world.run(6)
    assert world.tripped and world.active == [standby] and why in standby.disk.standing[0].text


def test_a_trip_is_cleared_once_for_both_but_not_by_one_who_had_not_seen_it():
    world, first, second = closed_pair()
    world.trip(first)
    first.member = None
    world.run(3)
    assert second.disk.trip and not second.member.armed
    world.arm()
    first.start(world.now_s)
    world.run(2)
    assert first.disk.trip is None and first.member.armed and world.driven_s == world.now_s

    world.cut = {(0, "peer"), (1, "peer")}
    world.trip(second)
    second.member = None
    world.run(6)
    world.arm()
    world.cut.clear()
    second.start(world.now_s)
    world.run(1)
    assert world.active == [first] and first.disk.trip and not first.member.armed
