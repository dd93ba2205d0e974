"""The cases of a study: each operating point as the designer and the judge take it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from wadc.controller.design.loop import STILL_PER_S, Filter, late_frames
from wadc.controller.design.problem import DesignSettings
from wadc.controller.runtime.design import Actuation, Design
from wadc.controller.runtime.review import HARMLESS_SHARE
from wadc.estimator.modes import DEFAULT_LIMITS, Limits
from wadc.gateway.loop.bus_sensing import POWER_MEMORY_S
from wadc.models.dynamics import MODEL_END
from wadc.models.linear import linear_model
from wadc.models.modal import ModalForm
from wadc.models.model import Model, Signal, about_mean
from wadc.recordings.readers.column import listed, shown
from wadc.support.errors import BadInput
from wadc.tools.study.planning.model_file import LinearSystem

USUAL_RATE_HZ = 30
USUAL_LAG_S = 0.05
MOST_IN_BAND = 150  # modes
KEPT_MODES, KEPT_BESIDE = 26, 12  # at first: in all, and at least so many outside the band
MOST_ADDED = 30  # modes at a time, of those that a law turns out to move
NOTICED = HARMLESS_SHARE / 3  # of its decay: a mode that a law may move by more belongs in the model
# The common angle has a pole at zero, which rounding can move this far. It is taken as a slow leak.
DRIFT_PER_S, LEAK_PER_S = 0.02, 0.03
COMMON = 0.01  # of a pole's shape, at most, is left once the common part is taken out
SPEED_MEMORY_S = 100.0  # with which a speed is summed to its angle


@dataclass(frozen=True)
class Terms:
    """What is the same in all the cases."""

    limits: Limits = DEFAULT_LIMITS
    settings: DesignSettings = DesignSettings()  # noqa: RUF009
    delay_s: float = 0.02
    lag_s: float | None = None
    rate_hz: float | None = None
    no_pmu: tuple[str, ...] = ()
    no_actuator: tuple[str, ...] = ()
    swing_hz: float | None = None  # in which the limits must still be met
    losses: bool = True  # whether to judge the law without each of its devices
    spares: bool = False  # and to design another


class PlanningCase:
    """One operating point, whose `model` is all that is known of it."""

    def __init__(self, name: str, model: Model, actuations: Sequence[Actuation], notes: Sequence[str] = ()) -> None:
        self.name, self.model, self.actuations, self.notes = name, model, tuple(actuations), tuple(notes)
        self.states = model.grid.order
        self.growing = np.zeros(0, complex)  # the poles that are unstable without control

    def widen(self, design: Design, delay_s: float) -> bool:
        """Takes into the model what it lacks to judge this law. Says whether there was any."""
        return False


class ReducedCase(PlanningCase):
    """A linear model of any size. Its `model` has every mode of the band, and the strongest of the others."""

    def __init__(self, system: LinearSystem, terms: Terms) -> None:
        self._rate_hz = terms.rate_hz or USUAL_RATE_HZ
        lag_s = USUAL_LAG_S if terms.lag_s is None else terms.lag_s
        self._actuations = [replace(each, lag_s=each.lag_s or lag_s) for each in system.actuations]
        self._signals = [
            Signal(name, "MW", False) if unit == "MW" else Signal(name, rotor=system.of_rotors)
            for name, unit in system.outputs.items()
        ]
        self._form = form = _as_measured(system, self._signals)
        low, high = math.tau * np.array(terms.limits.band_hz)
        self._band = 1j * np.linspace(low, high, 9)
        # Away from the axis the response has no peaks, which would stand for one mode alone.
        sizes = np.abs(form.response(self._band + self._band.imag / 4)) ** 2
        self._scales = _signal_scales(sizes @ self._limits**2, self._signals)
        self._input_weights = 1 / _positive(np.sqrt(np.sum(sizes.mean(axis=0).T / self._scales**2, axis=1)))

        # A PMU filters out what swings faster than its frames can show.
        poles = form.poles
        self._modes = np.flatnonzero(
            form.weak & (poles.imag >= 0) & (poles.imag < math.tau * MODEL_END * self._rate_hz)
        )
        self._kept = self._first_kept(low, high)
        if len(self._kept) > MOST_IN_BAND + KEPT_BESIDE:
            raise BadInput(f"{system.name}: over {MOST_IN_BAND} modes are in the band, or grow. Narrow --band-hz")
        super().__init__(system.name, self._reduced(), self._actuations)
        self.states, self.growing = len(system.a), poles[(poles.real > STILL_PER_S) & (poles.imag >= 0)]

    def widen(self, design: Design, delay_s: float) -> bool:
        """To first order, the loop moves a mode that was left out by drive·(1 − K·G)⁻¹·K·shape."""
        model, form, others = self.model, self._form, np.setdiff1d(self._modes, self._kept)
        if not len(others):
            return False
        rows, columns = model.rows(design.inputs), model.columns(design.actuators)
        s, frame_s = 1j * form.poles[others].imag, 1 / model.rate_hz
        hertz, lags_s = s.imag / math.tau, np.array([self.actuations[k].lag_s for k in columns])
        law = Filter.of(design, model).response(hertz, model.rate_hz)
        law *= np.exp(-s * late_frames(delay_s, model.rate_hz) * frame_s)[:, None, None]
        grid = model.between(design.inputs, design.actuators).response(hertz)
        drives = form.drives[others][:, columns] * np.exp(s * frame_s / 2)[:, None] / (1 + s[:, None] * lags_s)
        closed = np.linalg.solve(np.eye(len(columns)) - law @ grid, law)
        shifts = np.einsum("ma,mas,sm->m", drives, closed, form.shapes[rows][:, others])
        shares = np.abs(shifts) / (np.abs(form.poles[others].real) + STILL_PER_S)
        if shares.max() <= NOTICED:
            return False
        moved = np.argsort(-shares)[: min(np.sum(shares > NOTICED), MOST_ADDED)]
        self._kept = np.union1d(self._kept, others[moved])
        self.model = self._reduced()
        return True

    @property
    def _limits(self) -> np.ndarray:
        return np.array([each.maximum for each in self._actuations])

    def _first_kept(self, low: float, high: float) -> np.ndarray:
        form, poles = self._form, self._form.poles[self._modes]
        needed = ((poles.imag >= low) & (poles.imag <= high)) | (poles.real > STILL_PER_S)
        seen = np.linalg.norm(form.shapes[:, self._modes] / self._scales[:, None], axis=0)
        driven = np.linalg.norm(form.drives[self._modes] * self._input_weights, axis=1)
        roll_off = np.minimum(high / np.abs(poles), 1) ** 3
        peaks = np.where(needed, np.inf, roll_off * seen * driven / (np.abs(poles.real) + STILL_PER_S))
        return np.sort(self._modes[np.argsort(-peaks)[: max(KEPT_MODES, needed.sum() + KEPT_BESIDE)]])

    def _reduced(self) -> Model:
        system = self._form.reduced(self._kept, self._band, 1 / self._scales, self._input_weights)
        names, lags_s = [each.name for each in self._actuations], [each.lag_s for each in self._actuations]
        model = linear_model(*system, self._signals, names, self._rate_hz, lags_s, [0.0] * len(names))
        return replace(model, scales=self._scales, setpoint_scales=self._limits)


def in_order_of(first: LinearSystem, other: LinearSystem) -> LinearSystem:
    """The `other` case with its inputs and outputs as the `first` has them. One law serves both, so they must agree."""
    inputs = [{each.name: each.unit for each in system.actuations} for system in (first, other)]
    outputs = [{name: unit.removesuffix("/s") for name, unit in system.outputs.items()} for system in (first, other)]
    for kind, (wanted, own) in (("Input", inputs), ("Output", outputs)):
        if apart := sorted(wanted.keys() ^ own.keys()):
            raise BadInput(
                f"{other.name}: its {kind}Name differs from that of {first.name} in {listed(list(map(shown, apart)))}. "
                "Give every case the same, with zeros in B and D for an actuator that is out"
            )
        if changed := [name for name in wanted if wanted[name] != own[name]]:
            raise BadInput(f"{other.name}: {shown(changed[0])} has another {kind}Unit than in {first.name}")
    rows = [list(other.outputs).index(name) for name in first.outputs]
    return _part(other, rows, [list(inputs[1]).index(name) for name in inputs[0]])


def without_devices(system: LinearSystem, terms: Terms) -> LinearSystem:
    rows = kept_devices(list(system.outputs), terms.no_pmu, "--no-pmu", system.name)
    names = [each.name for each in system.actuations]
    return _part(system, rows, kept_devices(names, terms.no_actuator, "--no-actuator", system.name))


def kept_devices(names: list[str], left_out: Sequence[str], flag: str, source: str) -> list[int]:
    if unknown := [name for name in left_out if name not in names]:
        raise BadInput(f"{flag} {shown(unknown[0])}: {source} has {listed(names, 12)}")
    if not (kept := [k for k, name in enumerate(names) if name not in left_out]):
        raise BadInput(f"{flag} leaves none of {listed(names)}")
    return kept


def _part(system: LinearSystem, rows: list[int], columns: list[int]) -> LinearSystem:
    outputs = list(system.outputs.items())
    return replace(
        system,
        b=system.b[:, columns],
        c=system.c[rows],
        d=system.d[np.ix_(rows, columns)],
        actuations=tuple(system.actuations[k] for k in columns),
        outputs=dict(outputs[k] for k in rows),
    )


def _as_measured(system: LinearSystem, signals: Sequence[Signal]) -> ModalForm:
    """With its outputs as the gateway feeds them back: angles about their mean, and powers after a washout."""
    try:
        form = ModalForm.of(system.a, system.b, system.c, system.d, system.step_s)
    except np.linalg.LinAlgError as error:
        raise BadInput(f"{system.name}: {error}") from None
    units, relative = np.array(list(system.outputs.values())), np.array([signal.relative for signal in signals])
    apart, whole = (np.linalg.norm(each[relative], axis=0) for each in (about_mean(signals) @ form.shapes, form.shapes))
    still = np.abs(form.poles) < np.where(apart < COMMON * whole, DRIFT_PER_S, STILL_PER_S)
    form = replace(form, poles=form.poles - LEAK_PER_S * still)
    form = form.filtered(units == "rad/s", 0, 1, -1 / SPEED_MEMORY_S)
    form = form.filtered(units == "MW", 1, -1 / POWER_MEMORY_S, -1 / POWER_MEMORY_S)
    return form.between(about_mean(signals), range(len(system.actuations)))


def _signal_scales(powers: np.ndarray, signals: Sequence[Signal]) -> np.ndarray:
    """From [frequencies, signals]. The angles share theirs, so that a mode keeps its shape among them."""
    means, rates = powers.mean(axis=0), np.array([signal.is_rate for signal in signals])
    means[rates] = means[rates].sum() / max(rates.sum(), 1)
    return _positive(np.sqrt(means))


def _positive(sizes: np.ndarray) -> np.ndarray:
    """An actuator that is out, or a signal that nothing moves, has no size of its own."""
    return np.where(sizes > 0, sizes, 1.0)
