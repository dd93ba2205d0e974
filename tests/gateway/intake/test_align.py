import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from wadc.gateway.intake.align import Aligner
from wadc.gateway.intake.batch import merge
from wadc.gateway.messages.quality import FLAGGED, GOOD, MISSING

RATE, WAIT_S = 50, 0.1


def fill(pieces, instant):
    return sum(merge(*piece, instant.values, instant.quality) for piece in pieces)


class Fleet:
    """Source k carries point k, unless told otherwise. Tick n is due at n / RATE."""

    def __init__(self, points=3, sources=None):
        self.out = []
        self.aligner = Aligner(points, RATE, WAIT_S, fill, self.out.append)
        for source in range(sources or points):
            self.aligner.expect(source, 0.0)

    def send(self, source, tick, now_s=None, point=None, value=1.0, quality=GOOD):
        rows = np.array([source if point is None else point])
        now_s = tick / RATE if now_s is None else now_s
        return self.aligner.add(source, tick, (rows, np.full((1, 5), value), np.array([quality], np.uint8)), 1, now_s)

    def send_all(self, tick, sources=(0, 1, 2), now_s=None):
        return [self.send(source, tick, now_s) for source in sources]

    @property
    def ticks(self):
        return [instant.tick for instant in self.out]


def test_a_whole_instant_leaves_at_once():
    fleet = Fleet()
    fleet.send_all(0, (0, 1))
    assert fleet.ticks == []
    fleet.send(2, 0)
    assert fleet.ticks == [0] and not fleet.out[0].quality.any()


def test_the_wait_is_bounded_and_what_comes_after_is_late():
    fleet = Fleet()
    fleet.send_all(0, (0, 1))
    fleet.aligner.poll(0.09)
    assert fleet.ticks == []
    fleet.aligner.poll(0.11)
    assert fleet.out[0].quality.tolist() == [GOOD, GOOD, MISSING]
    assert fleet.send(2, 0, 0.2) == "late"


def test_duplicates_are_named_before_and_after_the_release():
    fleet = Fleet()
    assert fleet.send_all(0, (0, 0, 1, 2, 1)) == [None, "duplicate", None, None, "duplicate"]


def test_frames_out_of_order_leave_in_order():
    fleet = Fleet()
    fleet.send_all(0)
    fleet.send_all(2, now_s=0.04)
    fleet.send_all(1, now_s=0.045)
    assert fleet.ticks == [0, 1, 2] and not any(instant.quality.any() for instant in fleet.out)


def test_one_lost_frame_holds_the_next_for_little_more_than_a_period():
    fleet = Fleet()
    fleet.send_all(0)
    fleet.send_all(1, (0, 1))
    fleet.send_all(2)
    fleet.aligner.poll(3.6 / RATE)
    assert fleet.ticks == [0, 1, 2]


def test_a_dead_source_is_soon_not_waited_for_and_is_again_when_it_returns():
    fleet = Fleet()
    for tick in range(30):
        fleet.send_all(tick, (0, 1))
        fleet.aligner.poll(tick / RATE)
    assert fleet.ticks == list(range(30))
    for tick in (30, 31):
        fleet.send_all(tick, (0, 1))
        fleet.send(2, tick, tick / RATE + 0.01)
    assert fleet.out[31].quality.tolist() == [GOOD] * 3


def test_of_two_streams_the_first_good_value_wins_and_one_may_die():
    fleet = Fleet(points=1, sources=2)
    assert [fleet.send(source, 0, point=0, value=source + 1.0) for source in (0, 1)] == [None, "redundant"]
    fleet.send(0, 1, point=0, value=1.0, quality=FLAGGED)
    fleet.send(1, 1, point=0, value=2.0)
    fleet.send(1, 2, point=0, value=2.0)
    assert [(instant.tick, instant.values[0, 0]) for instant in fleet.out] == [(0, 1), (1, 2), (2, 2)]


@pytest.mark.parametrize("lead", [10, 30])
def test_a_source_that_is_far_ahead_of_the_others_hurries_nobody(lead):
    fleet = Fleet()
    for step in range(100):
        fleet.send(0, step, step / RATE)
        if step >= lead:
            assert fleet.send_all(step - lead, (1, 2), step / RATE) == [None, None]
        fleet.aligner.poll(step / RATE)
        if step < lead:
            for source in (1, 2):
                fleet.aligner.expect(source, step / RATE)
    assert not any(instant.quality.any() for instant in fleet.out)


@pytest.mark.parametrize(("count", "lag_s"), [(2, 0.6), (4, 18), (4, 3600)])
def test_a_source_that_lags_from_the_start_holds_nobody_back(count, lag_s):
    fleet = Fleet(count)
    for tick in range(200_000, 200_100):
        dropped = fleet.send(0, tick - round(lag_s * RATE), tick / RATE)
        fleet.send_all(tick, range(1, count))
        fleet.aligner.poll(tick / RATE)
    assert fleet.ticks[-100:] == list(range(200_000, 200_100)) and dropped == "late"


def test_putting_the_hosts_clock_back_strands_nothing():
    fleet = Fleet()
    for tick in range(20):
        now_s = tick / RATE + 3600 * (tick < 10)
        fleet.send_all(tick, (0,) if tick == 8 else (0, 1, 2), now_s)
        fleet.aligner.poll(now_s)
    assert fleet.ticks == list(range(20))


def test_history_in_bursts_loses_nothing():
    fleet = Fleet()
    for source in range(3):
        for tick in range(600):
            assert fleet.send(source, tick, 500 + source * 0.3) is None
        fleet.aligner.poll(500.2 + source * 0.3)
    assert fleet.ticks == list(range(600))


@given(st.lists(st.tuples(st.integers(0, 2), st.integers(0, 12), st.floats(0, 0.08)), max_size=60))
def test_every_frame_is_used_once_or_dropped_with_a_reason(frames):
    fleet, now_s, used = Fleet(), 0.0, 0
    for source, tick, pause_s in frames:
        now_s += pause_s
        used += fleet.send(source, tick, now_s) is None
        fleet.aligner.poll(now_s)
    fleet.aligner.poll(now_s + 5)
    assert fleet.ticks == sorted(set(fleet.ticks))
    assert sum((instant.quality == GOOD).sum() for instant in fleet.out) == used
