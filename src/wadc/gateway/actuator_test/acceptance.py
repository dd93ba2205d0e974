"""Holds an actuator's measured response against the site file, and words what is wrong. No I/O."""

import math
from dataclasses import dataclass, field
from typing import Any

from wadc.gateway.actuator_test.response import Fit, Response, Spectra, Trial, phase_lag_deg
from wadc.site import Actuator, Site
from wadc.site.machines import machines
from wadc.support.errors import JobFailed

GAIN_RANGE = (0.6, 1.5)  # wide, because an error in the filed inertia scales the measured gain
READBACK_RANGE = (0.8, 1.25)
MAX_PHASE_ERROR_DEG = 20.0  # at the top of the control band; it costs 6 % of the damping
MAX_READBACK_ERROR_DEG = 30.0  # the supervisor trips at about 40°
MAX_MISFIT = 1.5
MIN_GAIN = 0.3  # below it the balance is no more than errors in the machine's data could give
CLOCK_DOUBT_S = 0.03
MIN_SHARE = 0.15
MAX_EARLY_GAIN = 2.0
ROWS = (
    ("sign", "sign", "{sign:+d}"),
    ("gain", "gain", "{gain:.2f} MW for each MW of setpoint"),
    ("lag", "lag_s", "{lag_s:.3f} s, and a dead time of {dead_time_s:.3f} s"),
    ("phase lag", "at_hz", "{phase_lag_deg:.0f}° at {at_hz:g} Hz; by the site file, {expected_phase_lag_deg:.0f}°"),
    ("coherence", "coherence", "{coherence:.2f}"),
    ("readback", "readback_gain", "{readback_gain:.2f} times the setpoint, {readback_delay_s:.2f} s late"),
)


@dataclass
class Acceptance:
    faults: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    measured: dict[str, Any] = field(default_factory=dict)
    silent: bool = False  # nothing answered anywhere
    responds: bool = False  # its own response was clear

    def lines(self) -> list[str]:
        # A few milliseconds below zero are the fit's noise; more is a clock's error, and shows.
        shown = {key: 0.0 if key.endswith("_s") and -CLOCK_DOUBT_S < v < 0 else v for key, v in self.measured.items()}
        rows = [(label, form.format(**shown)) for label, key, form in ROWS if key in self.measured]
        return [
            f"{label:<11}{text}"
            for label, text in rows
            + [("note", note) for note in self.notes]
            + [("fault", fault) for fault in self.faults]
        ]


def judge(site: Site, actuator: Actuator, trial: Trial) -> Acceptance:
    """Raises JobFailed where the data says nothing about the actuator."""
    return (_judge_at_machine if actuator.generator else _judge_by_readback)(site, actuator, trial)


def overshoot(site: Site, actuator: Actuator, trial: Trial) -> str:
    """A reason to stop the test early. A wrong scale fools the readback too, so the machine's PMU is asked."""
    column, machine = next((m, each) for m, each in enumerate(machines(site)) if each.name == actuator.generator)
    response = Spectra(trial).response(column, machine, actuator.lag_s)
    if response and response.balance.is_clear and (gain := abs(response.balance.gain)) > MAX_EARLY_GAIN:
        return f"it delivers {gain:.1f} times its setpoint; check `registers.scale` and `registers.power_unit`"
    return ""


def _judge_at_machine(site: Site, actuator: Actuator, trial: Trial) -> Acceptance:
    spectra, fleet, top_hz = Spectra(trial), machines(site), site.control.band_hz[1]
    responses = {machine.name: spectra.response(m, machine, actuator.lag_s) for m, machine in enumerate(fleet)}
    own, verdict = responses.pop(actuator.generator or ""), Acceptance()
    if own is None:
        raise JobFailed(f"too many of {actuator.generator}'s frames were missing or bad; the test has no result")
    fit, lag_s, dead_time_s = own.balance, actuator.lag_s, actuator.delay_s(trial.rate_hz)
    others = {name: each.balance for name, each in responses.items() if each and _is_strong(each.balance)}
    if not _is_strong(fit) and others:
        name = max(others, key=lambda name: abs(others[name].gain))
        verdict.faults.append(f"the power arrives at {name}, not at {actuator.generator}: check url and unit")
    elif not _is_strong(fit) and own.relief and own.relief.is_clear and abs(own.relief.gain) > abs(fit.gain):
        fit = own.relief
        verdict.measured["share"] = abs(fit.gain)
        verdict.notes.append(
            f"it feeds the bus outside the machine's current transformer, and the machine gives way by "
            f"{100 * abs(fit.gain):.0f} % of it; the PMU shows sign and delay, but only the readback shows the gain"
        )
    elif fit.is_clear:
        verdict.measured |= {"gain": abs(fit.gain), "gain_error": fit.gain_error}
    else:
        verdict.silent = True
        verdict.faults.append(
            f"no clear response at {actuator.generator} (coherence {fit.coherence:.2f}): check that the device is in "
            "service and fast enough, and its addresses, format and scale; or raise --amplitude or --seconds"
        )
    verdict.measured["coherence"] = fit.coherence
    if not verdict.faults:
        verdict.responds = True
        _judge_fit(verdict, top_hz, fit, own, lag_s, dead_time_s)
    _judge_readback(verdict, actuator, top_hz, *spectra.readback(lag_s, dead_time_s))
    return verdict


def _judge_by_readback(site: Site, actuator: Actuator, trial: Trial) -> Acceptance:
    """With no machine to measure at, only the way to the device and back can be tested."""
    gain, late_s = Spectra(trial).readback(actuator.lag_s, actuator.delay_s(trial.rate_hz))
    verdict = Acceptance(silent=abs(gain) < MIN_GAIN, responds=abs(gain) >= MIN_GAIN)
    verdict.notes.append("only its readback was tested; `wadc identify` measures what it does to the grid")
    if verdict.silent:
        verdict.faults.append("its readback does not follow: check that it is in service, and its `registers` table")
    _judge_readback(verdict, actuator, site.control.band_hz[1], gain, late_s)
    return verdict


def _is_strong(fit: Fit) -> bool:
    return fit.is_clear and abs(fit.gain) >= MIN_GAIN and fit.misfit <= MAX_MISFIT


def _judge_fit(verdict: Acceptance, top_hz: float, fit: Fit, own: Response, lag_s: float, dead_time_s: float) -> None:
    measured_deg = phase_lag_deg(top_hz, fit.lag_s, fit.dead_time_s)
    expected_deg = phase_lag_deg(top_hz, lag_s, dead_time_s)
    verdict.measured |= {"sign": 1 if fit.gain > 0 else -1, "lag_s": fit.lag_s, "dead_time_s": fit.dead_time_s}
    verdict.measured |= {"at_hz": top_hz, "phase_lag_deg": measured_deg, "expected_phase_lag_deg": expected_deg}
    if own.power_mw < 0:
        verdict.notes.append(
            f"the machine reads {own.power_mw:.0f} MW: is its current reversed? Try `wadc check --live`"
        )
    if fit.misfit > MAX_MISFIT:
        verdict.faults.append(
            "the response is not that of a lag and a dead time: check the generator's wiring and data"
        )
        return
    if fit.gain < 0:
        verdict.faults.append("reversed: it absorbs power when told to give it; check the wiring, or `registers.sign`")
    if "gain" in verdict.measured and not GAIN_RANGE[0] <= abs(fit.gain) <= GAIN_RANGE[1]:
        verdict.faults.append(
            f"it delivers {abs(fit.gain):.2f} times its setpoint: check `registers.scale` and `registers.power_unit`, "
            "and the generator's `inertia_s`"
        )
    if verdict.measured.get("share", 1.0) < MIN_SHARE:
        verdict.faults.append("the machine hardly responds: the device is far slower than `lag_s`, or at another bus")
    if abs(measured_deg - expected_deg) > MAX_PHASE_ERROR_DEG:
        clock = (
            "; a dead time below zero means that this host's clock is ahead" if fit.dead_time_s < -CLOCK_DOUBT_S else ""
        )
        verdict.faults.append(
            f"it lags by {measured_deg:.0f}° at {top_hz:g} Hz, and the site file says {expected_deg:.0f}°: measured "
            f"lag_s = {fit.lag_s:.3f} and dead_time_s = {fit.dead_time_s:.3f}{clock}"
        )


def _judge_readback(verdict: Acceptance, actuator: Actuator, top_hz: float, gain: float, late_s: float) -> None:
    if not actuator.has_readback:
        verdict.notes.append("it has no readback, so the gateway cannot trip if it stops following")
    elif math.isnan(gain):
        verdict.faults.append(
            'its delivered power cannot be read: check `registers.readback_address`, or set `readback_table = "none"`'
        )
    else:
        verdict.measured |= {"readback_gain": gain, "readback_delay_s": late_s}
        if verdict.faults:
            return  # they explain a readback that is off
        if not READBACK_RANGE[0] <= gain <= READBACK_RANGE[1]:
            verdict.faults.append(
                f"its readback is {gain:.2f} times its setpoint: check the `registers.readback_` keys"
            )
        elif actuator.generator and 360 * top_hz * abs(late_s) > MAX_READBACK_ERROR_DEG:  # else a probe measures it
            verdict.faults.append(
                f"its readback trails by {late_s:.2f} s, which would trip the loop: check `lag_s` and `dead_time_s`, "
                'have the device update it faster, or set `registers.readback_table = "none"`'
            )
