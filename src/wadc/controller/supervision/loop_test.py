"""The one test that opens the loop, and what it remembers from one look at the data to the next.

It looks at several spans of the latest data, and opens the loop when one of them excludes every sound loop. Its only
setting is how often chance may do that.
"""

import math
from dataclasses import dataclass

import numpy as np

from wadc.controller.supervision.diagnosis import (
    FAINT,
    SUSPICIOUS_SIGMAS,
    Diagnosis,
    diagnose,
    misfit_sigmas,
    threshold,
)
from wadc.controller.supervision.evidence import UNDERSTATED, Evidence, Gains
from wadc.controller.supervision.results import Fault
from wadc.controller.supervision.supervisor import Cause

FALSE_OPENINGS_A_YEAR = 1.0


@dataclass(frozen=True)
class Span:
    seconds: float
    stride_s: float  # between two looks at it
    is_modal: bool = False  # long enough to show what the loop does at a mode


# A plain fault shows in the shortest, and a faint one in the longest, which also gives the measurement.
SPANS = (Span(5, 0.5), Span(10, 1), Span(24, 2, is_modal=True), Span(64, 4, is_modal=True), Span(240, 8, is_modal=True))
SWAP_SPANS = SPANS[1:3]  # the longer one, since gaps may leave too little of the other
LOOKS_A_YEAR = 2 * sum(365 * 86400 / span.stride_s for span in SPANS)  # for each actuator: at its path, and at the loop

SOUND_SHARE = 0.5  # of its known response, that a sound actuator has at least
LEAST_GAIN = 0.2  # of the response that machine data gives it. A battery on its station's bus shows about twice this
TYPED_SHARE = 0.6  # of the damping that machine data promises: what a design allows for
AS_MODELLED, UNSEEN = (Diagnosis(gain, 0.0, 0.0, 0.0, Cause.NONE) for gain in (1.0, 0.0))
SHOWN_RISK = 1e-3  # that an actuator is credited with more than its true gain
LIKELY_SIGMAS = 2.0  # enough to note a first response, since a fall from it only raises the watermark
UNDAMPED = 1.7  # a swing so many times the design's is about that of the grid without the loop
DISTURBED = 0.01  # the share of the time for which disturbances keep a sound loop's swing as large, at most
# The share of the time, at most, for which a large swing grows steadily under a sound loop, or for which a sound
# actuator has just taken a failed one's place. So little time may use a share of the year's risk.
RARE = 1e-4
HINT_RISK = 0.01  # that a look at such a swing raises the watermark for nothing
LEAST_ANSWER_S = 15.0  # of data, to tell that the grid answers otherwise. In less, a kick or a forcing can mimic that
FRESH_S = 24.0  # for which evidence that has begun anew counts as of one state of the devices


class LoopTest:
    def __init__(self) -> None:
        self.since_s = -math.inf  # older data is no evidence
        self.refitted_s = -math.inf  # nor is older data than this, of a changed grid
        self.is_unanswered = False  # an actuator has been taken out, and none has been seen to work since
        self.suspect_s: dict[str, float] = {}  # when the data last hinted at a fault of each actuator
        self.faint_s: dict[str, float] = {}  # and when it showed that one has surely less than half its effect
        self._marked_s: dict[str, float] = {}  # when each was first seen with a watermark
        self._shown: dict[str, float] = {}  # the gain that each has surely shown
        self._usual: dict[str, Diagnosis] = {}  # the look that showed it
        self._hidden: set[str] = set()  # those that only the law's readout shows

    def look(self, evidence: Evidence, spans: list[Span], now_s: float) -> tuple[Fault | None, Gains]:
        """At these spans, the shortest first. Gives the gains of the last that it came to."""
        names, latest = evidence.loop.design.actuators, None
        risk = FALSE_OPENINGS_A_YEAR / LOOKS_A_YEAR / len(names)
        device_risk = risk / RARE if self.is_unanswered or evidence.is_running_away else risk
        self._marked_s = {name: self._marked_s.get(name, now_s) for name in names}
        suspect_s = self.suspect_s.copy()
        for span in spans:
            since_s = max(now_s - span.seconds, self.since_s)
            gains = evidence.gains(since_s)
            found = self._diagnose(evidence, gains, span, since_s, device_risk)
            latest = latest or found
            self._remember(dict(zip(names, found, strict=True)), span, now_s, gains, evidence.loop.is_measured)
            # A fault that an earlier look did not even hint at must stand a second one. A chance fit does not last.
            borne_out = {
                name: each.borne_out_by(now, now_s - suspect_s.get(name, -math.inf) < 2 * span.stride_s)
                for name, each, now in zip(names, found, latest, strict=True)
            }
            fault = _swapped(evidence, since_s) if span in SWAP_SPANS else None
            fault = fault or self._device_fault(borne_out, since_s)
            if fault and fault.cause == Cause.GRID_CHANGED and now_s > self.since_s + FRESH_S:
                # Data from both sides of a device's fault fits no device, so it takes fresh data to blame the grid.
                self.since_s = now_s
                return None, gains
            if not fault and span != SPANS[0] and all(each.sigmas < SUSPICIOUS_SIGMAS for each in found + latest):
                since_s = max(since_s, self.refitted_s)
                fault = self._lost_damping(evidence, since_s, now_s, risk) if span.is_modal else None
                fault = fault or self._other_answer(evidence, since_s, now_s, risk)
                fault = fault and (self._device_fault(_blamed(evidence, found, since_s), since_s) or fault)
            if fault:
                self.since_s, self.suspect_s, self.faint_s = now_s, {}, {}
                self.is_unanswered |= fault.cause in (Cause.DEAD, Cause.DELAYED)
                break
        return fault, gains

    def _diagnose(self, evidence: Evidence, gains: Gains, span: Span, since_s: float, risk: float) -> list[Diagnosis]:
        """Machine data takes an actuator to push its rotor. One on the station's bus may hardly show on that rotor,
        and still move the modes. So an actuator is held to what it has shown, and where its rotor shows next to
        nothing, the law's readout has its say."""
        loop, names = evidence.loop, evidence.loop.design.actuators
        if loop.is_measured:
            return diagnose(loop, gains, [SOUND_SHARE] * len(names), risk)
        least = [max(SOUND_SHARE * self._shown.get(name, 0.0), LEAST_GAIN) for name in names]
        found = diagnose(
            loop,
            gains,
            [-FAINT if name in self._hidden else gain for name, gain in zip(names, least, strict=True)],
            risk,
        )
        unsure = [
            k for k, name in enumerate(names) if (span.is_modal if name in self._hidden else abs(found[k].gain) < FAINT)
        ]
        least = [SOUND_SHARE] * len(names)
        by_law = diagnose(loop, evidence.gains(since_s, by_law=True), least, risk) if unsure else []
        for k in unsure:
            on_rotor, in_law = found[k], by_law[k]
            # One that has shown on its rotor is not hidden. Nor does a failure hide it: that shows in both readouts.
            may_hide = span != SPANS[0] and self._shown.get(names[k], 0) < FAINT
            # Among so many delays, one fits by chance.
            beyond = max(on_rotor.gain, 0) + SUSPICIOUS_SIGMAS * UNDERSTATED * in_law.error
            if may_hide and in_law.sigmas < 0 and in_law.gain > max(FAINT, beyond):
                self._hidden.add(names[k])
            if in_law.cause == Cause.DEAD and in_law.gain > FAINT:
                in_law = in_law._replace(cause=Cause.NONE, sigmas=0.0)
            if in_law.sigmas > on_rotor.sigmas and (in_law.cause or names[k] in self._hidden):
                found[k] = in_law
            elif abs(on_rotor.gain) < FAINT and in_law.sigmas < SUSPICIOUS_SIGMAS and not self.is_unanswered:
                found[k] = on_rotor._replace(cause=Cause.NONE)
        return found

    def _remember(self, found: dict[str, Diagnosis], span: Span, now_s: float, gains: Gains, is_measured: bool) -> None:
        """What each actuator has shown that it can do, and whether it now seems to do less."""
        hint = SUSPICIOUS_SIGMAS * (1 if span.is_modal else UNDERSTATED)  # a short span has many more chances
        for k, (name, each) in enumerate(found.items()):
            surely = each.gain - float(threshold(SHOWN_RISK, gains.freedom[k])) * UNDERSTATED * each.error
            self.is_unanswered &= not (each.sigmas < 0 and surely > LEAST_GAIN)
            # Only a span with all the data may say so: a short one would sooner or later, by chance.
            has_all = span == SPANS[-1] or now_s - self._marked_s[name] <= span.seconds
            if each.sigmas < 0 and has_all and name not in self._hidden:
                if surely > LEAST_GAIN and min(surely, 1) >= self._shown.get(name, 0):
                    self._shown[name], self._usual[name] = min(surely, 1), each
                elif each.gain > LEAST_GAIN + LIKELY_SIGMAS * each.error:
                    self._usual.setdefault(name, each)

            # Machine data does not say how much of a battery shows on the rotor. Only a fall from what it was is news.
            usual = self._usual.get(name, AS_MODELLED if is_measured else UNSEEN)
            delay, gain = np.abs(gains.delays_s - usual.later_s).argmin(), min(usual.gain, 1)
            fall, error = gain - gains.gains[k, delay], gains.errors[k, delay]
            # In the shortest span chance alone would raise the watermark for a tenth of the time.
            has_fallen = span != SPANS[0] and name not in self._hidden and fall > max(SOUND_SHARE * gain, hint * error)
            # A kick can make any response seem to be there. An error that large shows it.
            if (each.error < SOUND_SHARE and (has_fallen or each.sigmas > hint)) or self.is_unanswered:
                self.suspect_s[name] = now_s
                if abs(each.gain) + SUSPICIOUS_SIGMAS * each.error < SOUND_SHARE:
                    self.faint_s[name] = now_s

    def _device_fault(self, diagnoses: dict[str, Diagnosis], since_s: float) -> Fault | None:
        """One actuator may fail. When a second does, and none is seen to work, what they share has: the data."""
        found = {name: each for name, each in diagnoses.items() if each.cause}
        if not found:
            return None
        name, worst = max(found.items(), key=lambda item: (item[1].cause == Cause.REVERSED, item[1].sigmas))
        if worst.cause == Cause.GRID_CHANGED:
            return _grid_changed([name], since_s)
        does = "does nothing" if worst.gain < FAINT else "is too weak"
        text = {
            Cause.REVERSED: f"{name} acts backwards: the PMUs show {100 * worst.gain:.0f} % of its modelled response",
            Cause.DEAD: f"{name} {does}: the PMUs show {100 * abs(worst.gain):.0f} % of its modelled response",
            Cause.DELAYED: f"{name} acts {worst.later_s:.1f} s later than modelled",
        }[worst.cause]
        fail_alike = len(diagnoses) > 1 and all(each.sigmas > SUSPICIOUS_SIGMAS / 2 for each in diagnoses.values())
        if worst.cause != Cause.REVERSED and (fail_alike or self.is_unanswered):
            text = f"the PMU data answers no actuator in time, so it may be replayed or wrongly stamped ({text})"
            return Fault(Cause.UNANSWERED, tuple(diagnoses), text, since_s)
        return Fault(worst.cause, (name,), text, since_s)

    def _lost_damping(self, evidence: Evidence, since_s: float, now_s: float, risk: float) -> Fault | None:
        """Whether sound devices no longer damp the modes. Their direct path can stay as it was, and hide that."""
        if not evidence.has_enough(since_s):
            return None
        loop, names = evidence.loop, list(evidence.loop.design.actuators)
        share, error = evidence.effects(since_s).damping_share(loop.shifts)
        expected = 1.0 if loop.is_measured else TYPED_SHARE
        sigmas = (expected - share) / (UNDERSTATED * error)
        if share < SOUND_SHARE * expected and sigmas > threshold(HINT_RISK, math.inf):
            self.suspect_s |= dict.fromkeys(names, now_s)
        is_lost = share + error < SOUND_SHARE * expected and sigmas > threshold(risk / DISTURBED, math.inf)
        return _grid_changed(names, since_s) if is_lost else None

    def _other_answer(self, evidence: Evidence, since_s: float, now_s: float, risk: float) -> Fault | None:
        """Whether the grid has left its model. With sound devices, that matters only if the swing is not damped."""
        swings = map(evidence.typical_swing, (since_s, max(since_s, now_s - SPANS[1].seconds)))
        if not evidence.loop.is_measured or max(swings) < UNDAMPED or evidence.has_rung_down:
            return None
        misfits, names = evidence.misfits(since_s), np.array(evidence.loop.design.actuators)
        sigmas = misfit_sigmas(misfits)
        self.suspect_s |= dict.fromkeys(names[sigmas > threshold(HINT_RISK, misfits.freedom)].tolist(), now_s)
        # A forcing shows in all signals at once, so chance may err in all of them alike. The root of a chi-square
        # has a variance of one half, and signals about their mean are one fewer.
        changed = sigmas > math.sqrt(max((misfits.signals - 1) / 2, 1)) * threshold(risk / DISTURBED, misfits.freedom)
        changed &= evidence.marked_s(since_s) >= LEAST_ANSWER_S
        return _grid_changed(names[changed].tolist(), since_s) if changed.any() else None


def _blamed(evidence: Evidence, found: list[Diagnosis], since_s: float) -> dict[str, Diagnosis]:
    """The actuators whose own gain and delay explain why the grid seems changed. A probe would learn their fault."""
    if not evidence.loop.is_measured:
        return {}
    as_found = evidence.misfits(since_s, [each.gain for each in found], [each.later_s for each in found])
    explain = (misfit_sigmas(evidence.misfits(since_s)) > SUSPICIOUS_SIGMAS) & (misfit_sigmas(as_found) < 0)
    return {evidence.loop.design.actuators[k]: found[k].blamed() for k in np.flatnonzero(explain)}


def _swapped(evidence: Evidence, since_s: float) -> Fault | None:
    if not (names := evidence.swapped(since_s)):
        return None
    text = f"the PMU data of {', '.join(names)} has changed places: check how the stations are named and wired"
    return Fault(Cause.UNANSWERED, evidence.loop.design.actuators, text, since_s)


def _grid_changed(actuators: list[str], since_s: float) -> Fault:
    text = f"the grid has changed: it no longer answers {', '.join(actuators)} as the model says"
    return Fault(Cause.GRID_CHANGED, tuple(actuators), text, since_s)
