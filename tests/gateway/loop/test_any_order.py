"""For any order of events: no setpoint past a limit, none not finite, none but zero unless armed with fresh data."""

import numpy as np
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule, run_state_machine_as_test

from tests.gateway.loop.closed import LIMIT_MW, RATE, brake, grid, site
from wadc.emulator.plants import Conditions, LinearPlant
from wadc.gateway.loop.pipeline import Command, Feedback, Pipeline
from wadc.gateway.messages.instant import Instant

MIN_MW, RAMP_MW_S = -12.0, 200.0
QUICK = {"resume_s": 0.5, "ramp_s": 0.5}
pushes = []


class Gateway(RuleBasedStateMachine):
    """Keeps its own account of arming and freshness, and checks each write against that."""

    @initialize(start_armed=st.booleans(), mode=st.sampled_from(["control"] * 6 + ["shadow", "monitor"]))
    def start(self, start_armed, mode):
        tables = {"gateway": {"mode": mode}, "control": {"start_armed": start_armed}, "supervisor": QUICK}
        self.site = site(MIN_MW, RAMP_MW_S, **tables)
        self.pipeline = Pipeline(self.site, RATE, self.write)
        self.plant = LinearPlant(grid(), Conditions(rate_hz=RATE), 0)
        self.armed, self.stopped, self.feedback = start_armed, False, Feedback.healthy(4)
        self.tick, self.now_s, self.heard_s, self.age_s = 85_000_000_000, 1_700_000_000.0, -np.inf, np.inf
        self.standing_mw = np.zeros(4)
        self.pipeline.command(Command("plan", design=brake(1e4)), self.now_s)
        self.frames(50, 0.02)

    def write(self, mw, enabled, stamp_s):
        assert self.site.gateway.mode == "control"
        assert np.isfinite(mw).all() and (mw >= MIN_MW).all() and (mw <= LIMIT_MW).all()
        assert not mw[~enabled].any()
        assert (np.abs(mw - self.standing_mw)[enabled] <= RAMP_MW_S * 0.25 + 1e-9).all()
        self.standing_mw = mw.copy()
        pushes.append(bool(mw.any()))
        self.only_zero_unless_all_is_well()

    @invariant()
    def only_zero_unless_all_is_well(self):
        if self.standing_mw.any():
            assert self.armed and not self.stopped and self.feedback.permitted
            assert self.feedback.available[self.standing_mw != 0].all()
            assert -0.02 <= self.age_s <= 0.5 and self.now_s - self.heard_s <= 0.3

    def step(self, instant, age_s):
        self.heard_s = self.now_s = instant.tick / RATE + age_s
        self.age_s = age_s
        self.pipeline.step(instant, self.now_s, self.feedback)

    def next_instant(self):
        self.tick += 1
        return Instant.of(self.tick, *self.plant.step())

    @rule(frames=st.sampled_from([1, 5, 70, 70]), age_s=st.sampled_from([0.02] * 6 + [0.1, 0.6, 30, -1]))
    def frames(self, frames, age_s):
        for _ in range(frames):
            self.step(self.next_instant(), age_s)

    @rule(value=st.floats(), row=st.integers(0, 3), column=st.integers(0, 4), frames=st.integers(1, 8))
    def wild_values(self, value, row, column, frames):
        for _ in range(frames):
            instant = self.next_instant()
            instant.values[row, column] = value
            self.step(instant, 0.02)

    @rule(jump=st.integers(-100, 100))
    def timestamps_jump(self, jump):
        self.tick += jump
        self.step(self.next_instant(), 0.02)

    @rule(seconds=st.floats(0, 2))
    def silence(self, seconds):
        self.now_s += seconds
        self.tick += int(seconds * RATE)
        self.pipeline.idle(self.now_s, self.feedback)

    @rule(kind=st.sampled_from(["arm"] * 8 + ["disarm", "disarm", "latch", "clock_step", "stop"]))
    def command(self, kind):
        self.armed = {"arm": True, "disarm": False, "latch": False}.get(kind, self.armed)
        self.stopped |= kind == "stop"
        self.pipeline.command(Command(kind), self.now_s)

    @rule(gain=st.sampled_from([None, 80, -80, 1e4, 1e300]), version=st.integers(1, 9))
    def plan(self, gain, version):
        self.pipeline.command(Command("plan", design=gain and brake(gain, version)), self.now_s)

    @rule(lost=st.sampled_from([None] * 5 + [0, 1, 2, "permissive"]), readback_mw=st.floats())
    def links_change(self, lost, readback_mw):
        available = np.array([k != lost for k in range(4)])
        self.feedback = Feedback(available, np.full(4, readback_mw), np.full(4, self.now_s), lost != "permissive")
        self.pipeline.idle(self.now_s, self.feedback)

    @rule()
    def all_is_put_right(self):
        self.links_change(None, np.nan)
        self.plan(1e4, 1)
        self.command("arm")
        self.frames(70, 0.02)

    @rule(hertz=st.floats(0, 0.5))
    def kick(self, hertz):
        self.plant.kick(hertz=hertz)


def test_any_order_of_events():
    with np.errstate(all="ignore"):
        run_state_machine_as_test(Gateway, settings=settings(max_examples=80, stateful_step_count=20))
    assert sum(pushes) > 5000, "the loop hardly ever closed, so little was shown"
