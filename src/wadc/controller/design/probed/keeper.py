"""Decides, for one model, when to design, when to keep a design, and when to let go and ask for a new probe."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from wadc.controller.design.loop import Path
from wadc.controller.design.planning import PlannerSettings
from wadc.controller.design.probed import designer
from wadc.controller.design.probed.dynamics import VAGUE
from wadc.controller.design.probed.judge import ModelJudge, Problem
from wadc.controller.design.probed.model import ProbedModel
from wadc.controller.design.probed.polarity import reversed_actuators
from wadc.controller.design.probed.tracking import PoleTracker
from wadc.controller.design.probed.window import ProbeWindow
from wadc.controller.design.verdict import HEALTHY, NoDesign, needed_decay
from wadc.controller.runtime.design import Design
from wadc.estimator.modes import Z_90, Limits, Mode
from wadc.support.checkpoint import Arrays

ACTING_S = 5.0  # since the last setpoint, for the loop to count as closed
HEALTHY_S = 30.0  # for which the grid must look healthy before the loop opens
STALE_S = 15.0  # for which a design must look stale before it is changed
SETTLED_S = 40.0  # of data since a change of the grid, before a design rests on it
RETRY_S = 300.0  # between searches that fall short, while nothing changes
ASTRAY_S = 25.0  # for which the model may not fit before the loop opens
SUSPECT = 0.45  # a loss of damping, over what the loop adds, that may be the actuators' fault and not the grid's
DRIVE_ERROR = 0.2  # of the shift that the loop gives a pole: so much of it may pass for the grid's own
HELD = 1.25  # over the needed decay, below which a mode that was weak in open loop stays a target
RETUNE, LOST_MODE = 0.05, 0.3  # shifts of frequency: from the design's, and from the model's
SAME_MODE = 0.15
SAME_DELAY_S = 0.02
MISFIT = 0.3  # of the swing, in shapes that the model lacks
NEW_PROBE = "run `wadc identify` again"


class Keeper:
    def __init__(
        self,
        model: ProbedModel,
        window: ProbeWindow,
        columns: list[int],
        memory_s: float,
        limits: Limits,
        settings: PlannerSettings,
    ) -> None:
        """`columns` are those of the model's actuators in the window."""
        self.model, self._window, self._columns, self._limits, self._settings = model, window, columns, limits, settings
        self.tracker = PoleTracker(model, limits.band_hz[1], memory_s)
        self.design: Design | None = None
        self.reason = self._refuted = ""  # the second says why the model is not to be used again
        self._open_poles = self.tracker.poles  # as last seen with the loop open
        self._sound: Problem | None = None  # the last that was no cause for doubt
        self._searched: tuple[tuple[str, ...], ...] = ()  # the signals and actuators of the last search
        self._searched_s = self._forced_s = -math.inf
        self._needed_s = self._fresh_s = self._fitted_s = math.inf

    def update(self, now_s: float, path: Path, observed: Sequence[Mode], acted_s: float) -> list[Mode]:
        """Sets `design` and `reason`, and returns the grid's modes as they are without the loop."""
        tracker, acting = self.tracker, now_s - acted_s < ACTING_S and self.design is not None
        self._needed_s, self._fresh_s, self._fitted_s = (
            min(t, now_s) for t in (self._needed_s, self._fresh_s, self._fitted_s)
        )
        forced_hz = [mode.frequency_hz for mode in observed if mode.kind == "forced"]
        if forced_hz:  # it would pass for a mode with no damping, so the poles are held until it has ended
            self._forced_s = now_s
            if tracker.changed_s > now_s - 2 * SETTLED_S:
                tracker.poles = self._open_poles
        else:
            tracker.update(self._window, self._columns, path.inputs, now_s, self._forced_s)
        problem, closed = self._problem(path, forced_hz), None
        if self.design and path.carries(self.design):
            closed = ModelJudge(problem).moved_poles(self.design)
        acted = acted_s > max(tracker.changed_s, now_s - tracker.memory_s)
        doubt, astray = self._doubt(acted)
        if not astray:
            self._fitted_s = now_s
        elif acting and now_s - self._fitted_s >= ASTRAY_S:
            self._refuted = f"{doubt}: {NEW_PROBE}"
        acted_with = self.design.inputs if acting and self.design and closed is not None and not forced_hz else ()
        if acted_with and (names := reversed_actuators(self.model, self._window, self._columns, acted_with, now_s)):
            self._refuted = f"the effect of {', '.join(names)} is the opposite of that probed: {NEW_PROBE}"
        if self._refuted or (astray and not self.design):
            self.design, self.reason = None, self._refuted or f"{doubt}: {NEW_PROBE}"
            return list(observed)

        settled = now_s - tracker.changed_s >= SETTLED_S
        if settled and not doubt:
            self._sound = problem
            if not acted or acted_s < self.model.made_s + ACTING_S:
                self._open_poles = tracker.poles
        self._decide(now_s, problem, trusted=settled and not doubt)
        modes = self._modes(now_s, problem, closed if acting else None)
        known_hz = np.array([mode.frequency_hz for mode in modes])
        unknown = [
            m for m in observed if m.kind == "forced" or not (np.abs(known_hz / m.frequency_hz - 1) < SAME_MODE).any()
        ]
        if doubt:
            self.reason += f"; {doubt}: {NEW_PROBE} if that lasts"
        elif settled and (missed := [m for m in unknown if m.valid and m.is_critical(self._limits)]):
            self.reason = self.reason if self.design else "no mode of the model is critical"
            self.reason += f"; the model lacks the {missed[0].frequency_hz:.2f} Hz mode: {NEW_PROBE}"
        return modes + unknown

    def snapshot(self) -> Arrays:
        stored = {"poles": self.tracker.poles, "errors": self.tracker.errors, "open_poles": self._open_poles}
        stored |= {"model_made_s": np.array(self.model.made_s), "changed_s": np.array(self.tracker.changed_s)}
        return (
            stored | {"refuted": np.array(self._refuted)} | ({"design": self.design.to_array()} if self.design else {})
        )

    def restore(self, stored: Arrays, keep_design: bool) -> None:
        """What was stored for another model is passed over."""
        if stored.get("model_made_s") == self.model.made_s:
            self._refuted = str(stored["refuted"])
            if stored["poles"].shape == self.tracker.poles.shape:
                self.tracker.poles, self.tracker.errors = stored["poles"], stored["errors"]
                self._open_poles, self.tracker.changed_s = stored["open_poles"], float(stored["changed_s"])
                self.design = Design.from_array(stored["design"]) if keep_design and "design" in stored else None

    def _problem(self, path: Path, forced_hz: Sequence[float]) -> Problem:
        """The targets are the modes in the band that are not surely within the limits."""
        tracker, (low_hz, high_hz) = self.tracker, self._limits.band_hz
        poles, errors, (grid, modes) = tracker.poles, tracker.errors, tracker.grid()
        leeway = self.model.dynamics.errors[tracker.modes]
        inside = (poles.imag + leeway >= math.tau * low_hz) & (poles.imag - leeway <= math.tau * high_hz)
        on_a_line = (np.abs(poles.imag[:, None] - math.tau * np.array(forced_hz)) < 0.1).any(axis=1)
        # It takes more to release a mode than to take it on, since the loop's own part in its damping is uncertain.
        held = (-self._open_poles.real < needed_decay(poles, self._limits)) & (self.design is not None)
        margins = Z_90 * np.where(held, errors, np.minimum(errors, VAGUE / 2 * np.abs(poles)))
        weak = -poles.real - margins < np.where(held, HELD, 1) * needed_decay(poles, self._limits)
        chosen = inside & weak & ~(on_a_line & (np.abs(poles.real) < 0.03))
        doubts = np.sqrt(np.maximum(errors**2 - grid.errors[modes] ** 2, 0))
        # Damping that the grid seems to have gained under the loop may be a stronger path, so none of it is relied on.
        doubts += np.maximum((self._open_poles - poles).real - errors, 0)
        return Problem(self.model, grid, modes[chosen], doubts[chosen], self._limits, path)

    def _doubt(self, acted: bool) -> tuple[str, bool]:
        """Why the tracked poles are no ground for a design, if so, and whether the model has plainly failed.

        Reversed actuators look like a grid that has lost its damping. More gain would feed the one, and letting go
        would abandon the other, so the design stays as it is, and the supervisor judges the swing.
        """
        tracker = self.tracker
        if tracker.misfit > MISFIT:
            return "the signals no longer move as the model says", True
        shifts = (np.abs(tracker.poles.imag - tracker.probed.imag) - 2 * tracker.errors) / tracker.probed.imag
        if shifts.max(initial=0) > LOST_MODE:
            return (
                f"the {tracker.probed[shifts.argmax()].imag / math.tau:.2f} Hz mode has moved too far from the model",
                True,
            )
        if self.design and self.design.review and acted:
            for mode in (each for each in self.design.review.modes if each.targeted):
                k = np.abs(tracker.poles.imag - math.tau * mode.frequency_hz).argmin()
                added = math.tau * mode.frequency_hz * (mode.closed_damping_pct - mode.damping_pct) / 100
                lost = (tracker.poles[k] - self._open_poles[k]).real - 2 * tracker.errors[k]
                grows = tracker.poles[k].real > 0 > self._open_poles[k].real  # in saturation the loop adds far less
                if lost > (0 if grows else max(SUSPECT * added, 0.05)):
                    return f"the loop does not damp the {mode.frequency_hz:.2f} Hz mode as the model says", False
        return "", False

    def _decide(self, now_s: float, problem: Problem, trusted: bool) -> None:
        design, path = self.design, problem.path
        poles = problem.grid.poles[problem.targets]
        if len(poles) or not trusted:
            self._needed_s = now_s
        waited_s, on = now_s - self._searched_s, (path.inputs, tuple(path.actuators))
        if self._settings.frozen:
            self._keep_frozen(problem, self._settings.frozen, trusted)
        elif design is None:
            if not (-poles.real < needed_decay(poles, self._limits)).any():
                self.reason = "no mode in the band is critical" if len(poles) else HEALTHY
            elif not trusted and not self._sound:
                self.reason = "the grid has changed, and the data since is too little for a design"
            elif on != self._searched or not 0 <= waited_s < 2 * self._settings.min_redesign_s:
                self._make(now_s, problem, trusted)
        elif not path.carries(design) or abs(path.delay_s - design.delay_s) > max(
            design.delay_margin_s / 3, SAME_DELAY_S
        ):
            self._make(now_s, problem, trusted)
        elif now_s - self._needed_s >= HEALTHY_S:
            self.design, self.reason = None, HEALTHY
        else:
            self.reason = design.reason
            if not trusted or not len(poles) or not self._is_stale(problem, design):
                self._fresh_s = now_s
            stale = now_s - self._fresh_s >= STALE_S
            hopeful = (
                trusted and len(poles) and not design.meets_limits and (on != self._searched or waited_s >= RETRY_S)
            )
            if (stale or hopeful) and abs(waited_s) >= self._settings.min_redesign_s:
                self._improve(now_s, problem, design)

    def _is_stale(self, problem: Problem, design: Design) -> bool:
        """Whether it is too weak or harmful by now, or was made for other modes or another delay."""
        verdict, hertz = ModelJudge(problem).nominal(design), problem.grid.poles[problem.targets].imag / math.tau
        detuned = np.abs(hertz / np.array(design.modes_hz)[:, None] - 1).min(axis=1).max() > RETUNE
        late = abs(problem.path.delay_s - design.delay_s) > 1.5 * SAME_DELAY_S
        return bool(verdict.harm > 1.5 or (design.meets_limits and verdict.slack < 1) or detuned or late)

    def _make(self, now_s: float, problem: Problem, trusted: bool) -> None:
        """This cannot wait for doubts to pass, so the last grid that was sound may have to serve."""
        if self._sound and not (trusted and len(problem.targets)):
            problem = replace(self._sound, path=problem.path)
        self._searched, self._searched_s = (problem.path.inputs, tuple(problem.path.actuators)), now_s
        try:
            self.design = designer.make(problem, self._settings, self.design.actuators if self.design else ()).design
            self.reason, self._fresh_s = self.design.reason, now_s
        except NoDesign as reason:
            self.design, self.reason = None, str(reason)

    def _improve(self, now_s: float, problem: Problem, design: Design) -> None:
        """A design that is still safe stays, unless the new one meets the limits or is clearly better."""
        present = designer.ProbedChoice(design, ModelJudge(problem).worst(design))
        self._searched, self._searched_s = (problem.path.inputs, tuple(problem.path.actuators)), now_s
        try:
            choice = designer.make(problem, self._settings, design.actuators)
        except NoDesign as reason:
            if ModelJudge(problem).nominal(design).harmful:
                self.design, self.reason = None, str(reason)
            return
        if (
            choice.verdict.meets_limits
            or design.meets_limits
            or not present.verdict.safe
            or choice.merit > present.merit + 0.03
        ):
            self.design, self.reason, self._fresh_s = choice.design, choice.design.reason, now_s

    def _keep_frozen(self, problem: Problem, frozen: Design, trusted: bool) -> None:
        self.design = None
        if frozen.method != designer.METHOD or frozen.d.any() or abs(frozen.rate_hz / problem.path.rate_hz - 1) > 1e-6:
            self.reason = "the frozen design was not made from a probed model at this frame rate"
        elif not problem.path.carries(frozen):
            self.reason = "the frozen design needs a signal or an identified actuator that is not available"
        elif (verdict := ModelJudge(problem if trusted else self._sound or problem).nominal(frozen)).harmful:
            self.reason = "the frozen design would harm a mode of the grid as it is now"
        else:
            shortfall = "" if verdict.slack >= 1 else ", which does not meet the limits on the grid as it is now"
            self.design, self.reason = frozen, f"frozen design {frozen.version}{shortfall}"

    def _modes(self, now_s: float, problem: Problem, closed: np.ndarray | None) -> list[Mode]:
        tracker, signals, modes = self.tracker, self.model.signals, []
        rates, grid = np.array([signal.is_rate for signal in signals]), self.model.dynamics
        for k, pole, error, rms in zip(tracker.modes, tracker.poles, tracker.errors, tracker.rms, strict=True):
            largest = int(np.abs(grid.shapes[:, k] / self.model.scales).argmax())
            shape, after = grid.shapes[:, k] * np.where(rates, pole, 1), None
            if closed is not None:
                after = closed[np.abs(problem.grid.poles[problem.modes] - pole).argmin()]
                error = math.hypot(error, DRIVE_ERROR * (after - pole).real)
            alike = [j for j, signal in enumerate(signals) if signal.unit == signals[largest].unit]
            modes.append(
                Mode.from_pole(
                    complex(pole),
                    error,
                    amplitude=float(abs(shape[largest]) * math.sqrt(2) * (rms or math.sqrt(grid.variances[k]))),
                    shape={signals[j].name: complex(shape[j] / shape[largest]) for j in alike},
                    time_s=now_s,
                    valid=bool(tracker.errors[tracker.modes == k][0] < VAGUE * abs(pole)),
                    targeted=self.design is not None
                    and bool(np.isclose(problem.grid.poles[problem.targets], pole).any()),
                    closed_loop_damping_pct=None if after is None else float(-100 * after.real / abs(after)),
                    channel=signals[largest].name,
                    unit=signals[largest].unit,
                    frequency_error_hz=float(error / math.tau),
                )
            )
        return modes
