"""Follows the grid from a probe: the measured model, with its poles where the data since shows them."""

import math
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from wadc.models.model import Signal
from wadc.models.probed.identify import Span, refitted
from wadc.models.probed.stored import ProbedModel
from wadc.models.probed.tracking import PoleTracker
from wadc.models.source import Knowledge, Samples, Source
from wadc.models.window import ProbeWindow, frames_per_sample
from wadc.support.checkpoint import Arrays, nest, unnest

HISTORY_S = 600.0  # kept at least, since ambient data sharpens the poles of the next probe
REFITS_S = (300.0, 900.0, 2400.0)  # after a probe, when the model is fitted again. Each about halves its variance
LEAD_S = 30.0  # of a probe, in which it finds its size
SETTLED_S = 40.0  # of data since a change of the grid, before a design rests on it
ASTRAY_S = 25.0  # for which the model may not fit, before it is given up
# The shift of a mode's frequency beyond which its shape and drives cannot be as probed: stiffness or inertia has then
# changed by over a third, which is more than the self-check lets a measured model err.
LOST_MODE = 0.2
MISFIT = 0.3  # of the swing, in shapes that the model lacks
FOREIGN_SHAPES = "the signals no longer move as the model says"
NO_MODEL = "no actuator has been identified: run `wadc identify`"


class ProbedSource(Source):
    """`units` are those of the site's actuators, by name and in their order."""

    def __init__(
        self, signals: Sequence[Signal], units: Mapping[str, str], rate_hz: float, window_s: float, band_top_hz: float
    ) -> None:
        self._units, self._window_s, self.band_top_hz = dict(units), window_s, band_top_hz
        self.history_s = max(window_s, HISTORY_S)
        self.window = ProbeWindow(
            signals, list(units), rate_hz, frames_per_sample(rate_hz, band_top_hz), self.history_s
        )
        self.take(None)

    def take(self, probed: ProbedModel | None) -> None:
        """Starts again from this probe's result."""
        self.probed, self._tracker, self.changed_s = probed, None, -math.inf
        self._unsuited, self._outdated = self._why_unsuited(probed) if probed else NO_MODEL, ""
        self._refits_s = [probed.made_s + each for each in REFITS_S] if probed else []
        self._keep_history()
        self._forced_s, self._fitted_s = -math.inf, math.inf
        if probed and not self._unsuited:
            self._tracker = PoleTracker(probed.model, probed.made_s, self.band_top_hz, self._window_s)
            self._settled_poles = self._tracker.poles

    def push(self, samples: Samples) -> None:
        self.window.push(samples.start_s, samples.signals, samples.setpoints)

    def update(
        self, now_s: float, measured: Collection[str], forced_hz: Sequence[float], damped_hz: Sequence[float]
    ) -> Knowledge:
        tracker = self._tracker
        if tracker is None or self.probed is None:
            return Knowledge(None, self._unsuited)
        columns = [list(self._units).index(name) for name in self.probed.actuators]
        if forced_hz:  # it would pass for a mode with no damping, so the poles are held until it has ended
            self._forced_s = now_s
            if tracker.changed_s > now_s - 2 * SETTLED_S:
                tracker.poles = self._settled_poles
        elif not self._outdated:
            tracker.update(self.window, columns, measured, now_s, self._forced_s)
        self.changed_s = max(self.changed_s, tracker.changed_s)

        doubt = self._why_astray(tracker)
        self._fitted_s = min(self._fitted_s, now_s) if doubt else now_s
        if now_s - self._fitted_s >= ASTRAY_S:
            self._outdated = self._outdated or doubt
        if self._outdated == FOREIGN_SHAPES:  # swapped PMUs look like this too, and must not be learnt unasked
            return Knowledge(None, f"{FOREIGN_SHAPES}: check the PMUs' wiring, and run `wadc identify` again")
        if self._outdated:
            return Knowledge(None, f"{self._outdated}: run `wadc identify` again", outdated=True)

        if damped_hz and (tracker.poles.real > 0).any():
            doubt = doubt or "the swing grows under control, and more gain would feed a reversed loop"
        if now_s - tracker.changed_s < SETTLED_S:
            doubt = doubt or "the grid has changed, and the data since is too little for a design"
        elif not doubt and now_s - tracker.changed_s >= 2 * SETTLED_S:
            self._settled_poles = tracker.poles
            if self._refits_s and now_s >= self._refits_s[0] and not forced_hz:
                tracker = self._refit(self.probed, tracker, columns, now_s)
        model = tracker.model(closed=bool(damped_hz))
        return Knowledge(model, doubt, outdated=tracker.changed_s > -math.inf, forced_hz=forced_hz)

    def forget(self, changed_s: float) -> None:
        self.changed_s = max(self.changed_s, changed_s)
        if self.probed and changed_s > self.probed.made_s:
            self._outdated = self._outdated or "the grid has changed since it was probed"

    def snapshot(self) -> Arrays:
        stored = nest("window", self.window.snapshot())
        if self.probed and (tracker := self._tracker):
            stored |= {"model_made_s": np.array(self.probed.made_s), "outdated": np.array(self._outdated)}
            stored |= {"fitted_s": np.array(tracker.made_s)}
            stored |= {"poles": tracker.poles, "errors": tracker.errors, "changed_s": np.array(self.changed_s)}
        return stored

    def restore(self, stored: Arrays) -> bool:
        """What was tracked on another model is passed over."""
        self.window.restore(unnest("window", stored))
        if not (self.probed and (tracker := self._tracker) and stored.get("model_made_s") == self.probed.made_s):
            return False
        self._outdated, self.changed_s = str(stored["outdated"]), float(stored["changed_s"])
        # The poles that were followed may be those of a refit, which is made again.
        if stored["poles"].shape == tracker.poles.shape and stored.get("fitted_s", tracker.made_s) == tracker.made_s:
            tracker.poles, tracker.errors, tracker.changed_s = stored["poles"], stored["errors"], self.changed_s
        return True

    def _refit(self, probed: ProbedModel, tracker: PoleTracker, columns: list[int], now_s: float) -> PoleTracker:
        """Sharpens the model with the data since its probe, if the window still holds that and the grid is the same."""
        start_s, times_s = probed.made_s - probed.report.seconds - LEAD_S, self.window.times_s()
        undisturbed = len(times_s) and times_s[0] <= start_s and max(self.changed_s, self._forced_s) < start_s
        if undisturbed and set(probed.signals) <= set(self.window.signals):
            span = Span(start_s, start_s + LEAD_S, probed.made_s)
            if model := refitted(self.window, probed.model, columns, span, self.band_top_hz):
                self._tracker = tracker = PoleTracker(model, now_s, self.band_top_hz, self._window_s)
                self._settled_poles = tracker.poles
        self._refits_s = [each for each in self._refits_s if each > now_s and undisturbed]
        self._keep_history()
        return tracker

    def _keep_history(self) -> None:
        """Has the window hold the probe for as long as a refit is to come."""
        more_s = self.probed.report.seconds + LEAD_S + REFITS_S[-1] if self.probed and self._refits_s else 0.0
        self.window.seconds = self.history_s + more_s

    def _why_astray(self, tracker: PoleTracker) -> str:
        """How the data plainly contradicts the model, if it does."""
        if tracker.misfit > MISFIT:
            return FOREIGN_SHAPES
        shifts = (np.abs(tracker.poles.imag - tracker.probed.imag) - 2 * tracker.errors) / tracker.probed.imag
        if shifts.max(initial=0) > LOST_MODE:
            return f"the {tracker.probed[shifts.argmax()].imag / math.tau:.2f} Hz mode has moved too far from the model"
        return ""

    def _why_unsuited(self, probed: ProbedModel) -> str:
        window, present = self.window, {signal.name: signal for signal in self.window.signals}
        changed = [a.name for a in probed.report.actuators if a.identified and self._units.get(a.name) != a.unit]
        changed += [signal.name for signal in probed.signals if present.get(signal.name, signal) != signal]
        if abs(probed.rate_hz / window.rate_hz - 1) > 1e-6:
            cause = f"is for {probed.rate_hz:g} frames/s, and the data has {window.rate_hz:g}"
        elif probed.frames != window.frames:
            cause = "was measured for another band"
        elif changed:
            cause = f"has {', '.join(changed)}, which the site now lacks or has in another unit"
        else:
            return ""
        return f"the model {cause}: run `wadc identify`"
