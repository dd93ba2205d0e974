"""The course of a probe: each actuator's size follows its response, to about twice the ambient swing."""

import math
from collections.abc import Collection, Sequence

import numpy as np
from scipy.signal import sosfreqz

from wadc.controller.runtime.design import Actuation
from wadc.controller.runtime.probe import CREST, FADE_S, LONGEST_PERIOD_S, MAX_PROBE_S, MIN_PROBE_S, Probe
from wadc.models.probed.identify import Probed, Span, identify
from wadc.models.probed.source import ProbedSource
from wadc.models.probed.stored import NotIdentified, ProbedModel
from wadc.models.probed.subspace import regress
from wadc.models.probed.swing_level import (
    ambient_energy,
    plain_spectrum,
    signal_scales,
    sound_signals,
    swing_energy,
    swing_filter,
)
from wadc.models.window import SampledSeries
from wadc.support.errors import BadInput

SIZING_S = 20.0
HISTORY_S, LEAST_HISTORY_S = 150.0, 30.0
# Swings, in amplitude over the ambient one.
SWING_RATIO = 2.2
CALM = 1.5  # below this, an actuator that shows no response yet may grow
TOO_LARGE = 4.0  # above this the probe shrinks, whatever the fit says
RECENT_S = 4.0
FIRST_SHARE, MOST_SHARE = 0.004, 0.6  # of an actuator's reach: the first rms, and the highest peak
LONGER = 2.6  # a probe that goes on lasts this many times as long as before, in all
GROWTH = 1.5  # from one size to the next, at most
NOTICE_S, GLIDE_S = 1.0, 1.0  # a new size begins this much later than it is chosen, so the frame path has it in time
CHANNELS, MEMORY_S = 5, 2.0  # of the quick fit
PLAYED = 0.5  # of the energy that was asked for
LINES = 300
FLATTENED = 1.0  # the ambient spectrum, over its mean in the band, above which the probe is notched


class TooLittleHistory(NotIdentified):
    """There is too little ambient data to size a probe against. More may come."""


class Probing:
    """`probe` is what the frame path is to play now."""

    probe: Probe

    def __init__(
        self,
        source: ProbedSource,
        actuations: Sequence[Actuation],
        names: Collection[str],
        start_s: float,
        seconds: float,
        seed: int,
    ) -> None:
        """`actuations` are the source's, and `names` are those to probe. Raises BadInput or NotIdentified."""
        known = [each.name for each in actuations]
        if unknown := sorted(set(names) - set(known)) or not names:
            raise BadInput(f"a probe needs actuators from {', '.join(known)}, and not {unknown if names else 'none'}")
        if not MIN_PROBE_S <= seconds <= MAX_PROBE_S:
            raise BadInput(f"a probe lasts from {MIN_PROBE_S} to {MAX_PROBE_S} s, not {seconds:g}")
        window, band_top_hz = source.window, source.band_top_hz
        self._source, self._window = source, window
        self._columns = [k for k, each in enumerate(actuations) if each.name in names]
        self._signals = sound_signals(window, start_s - HISTORY_S)
        history = self._series(start_s - HISTORY_S)
        if history.good.sum() * window.step_s < LEAST_HISTORY_S or not history.signals.any():
            raise TooLittleHistory(
                f"a probe is sized against the ambient swing, so it first needs {LEAST_HISTORY_S:.0f} s of good data "
                "from two stations, or from a listed signal"
            )
        self._scales = signal_scales(self._signals, history)
        self._ambient = ambient_energy(window.series(self._signals), self._scales, start_s)

        self._hertz = np.linspace(0, min(0.5 / window.step_s, 20), LINES)
        self._counted = np.abs(sosfreqz(swing_filter(window.step_s), self._hertz, fs=1 / window.step_s)[1]) ** 2
        chosen = [actuations[k] for k in self._columns]
        probe = Probe(
            actuators=tuple(each.name for each in chosen),
            start_s=start_s,
            end_s=start_s + SIZING_S + seconds,
            seed=seed,
            period_s=min(seconds, LONGEST_PERIOD_S),
            top_hz=self._hertz[-1],
            spectrum=self._notched(band_top_hz, start_s).round(6).tolist(),
            bounds=tuple((each.minimum, each.maximum) for each in chosen),
            sizes=(0.0,) * len(chosen),
            next_sizes=(0.0,) * len(chosen),
            glide_s=(start_s - GLIDE_S, start_s),
        )
        self._reach = np.array([each.amplitude(1e-9) for each in chosen])
        self._ramps_per_s = np.array([each.ramp_per_s for each in chosen])
        self._play(probe, FIRST_SHARE * self._reach)
        self._probed = [
            Probed(each.name, each.unit, k, each.amplitude(band_top_hz))
            for k, each in zip(self._columns, chosen, strict=True)
        ]
        self._fitted_s = self._shrunk_s = start_s - RECENT_S
        self._start_s, self._seconds = start_s, seconds
        window.seconds = source.history_s + SIZING_S + seconds

    def go_on(self, now_s: float, most_s: float) -> bool:
        """Plays again after the probe has ended, unless it has lasted `most_s` in all. Says whether it does."""
        more_s, start_s = min(LONGER * self._seconds, most_s) - self._seconds, now_s + NOTICE_S
        if more_s < MIN_PROBE_S:
            return False
        timing = {"start_s": start_s, "end_s": start_s + more_s, "period_s": min(more_s, LONGEST_PERIOD_S)}
        self._play(
            self.probe.model_copy(update=timing | {"seed": self.probe.seed + 1}), np.array(self.probe.next_sizes)
        )
        self._seconds += more_s
        self._window.seconds = self._source.history_s + self.probe.end_s - self._start_s
        return True

    def fit(self) -> ProbedModel:
        """The model that the finished probe gives. Raises NotIdentified."""
        source, span = self._source, Span(self._start_s, self._start_s + SIZING_S, self.probe.end_s)
        return identify(self._window, self._probed, span, min(source.changed_s, self._start_s), source.band_top_hz)

    def resize(self, now_s: float) -> None:
        """Chooses the next sizes from the response so far. Call it about once a second."""
        probe, sizes = self.probe, np.array(self.probe.next_sizes)
        if not max(probe.glide_s[1], probe.start_s + FADE_S) <= now_s < probe.end_s:
            return
        series = self._series(now_s - 6 * RECENT_S)
        energy = swing_energy(series, self._scales) / self._ambient
        recent, longer = (energy[series.good & (series.times_s > now_s - each)] for each in (RECENT_S, 3 * RECENT_S))
        if len(recent) * series.step_s < RECENT_S / 3:
            return
        early, too_large = now_s < self._start_s + SIZING_S, recent.mean() > TOO_LARGE**2
        if too_large and now_s >= self._shrunk_s + RECENT_S:
            self._shrunk_s, sizes = now_s, sizes * max(SWING_RATIO / math.sqrt(recent.mean()), 0.3)
        elif early or now_s >= self._fitted_s + (now_s - self._start_s) / 5:
            self._fitted_s = now_s
            try:
                with_noise, gains = self._gains()
            except np.linalg.LinAlgError:
                return
            # While no response stands out from the noise, only the swing itself says when to stop growing. It builds up
            # slowly, so the more actuators are still unknown, the slower they grow.
            calm, likely = max(recent.mean(), longer.mean()) < CALM**2, self._shared(gains)
            wanted = likely if calm else np.clip(sizes, self._shared(with_noise), likely)
            growth = 1 + (GROWTH - 1) / np.where(gains > 0, 1, math.sqrt(max(np.sum(gains == 0), 1)))
            sizes = np.clip(
                wanted, sizes / GROWTH, sizes * (growth if self._was_played(series) and not too_large else 1)
            )
        else:
            return
        update = {"sizes": probe.next_sizes, "next_sizes": tuple(np.minimum(sizes, self._most).tolist())}
        self.probe = probe.model_copy(update=update | {"glide_s": (now_s + NOTICE_S, now_s + NOTICE_S + GLIDE_S)})

    def _play(self, probe: Probe, sizes: np.ndarray) -> None:
        """Takes a new waveform, at these sizes as far as the limits and ramp rates allow."""
        steepest = np.abs(np.diff(probe.wave, axis=0)).max(axis=0) * (len(probe.wave) - 1) / probe.period_s
        steepest += CREST / GLIDE_S + CREST / FADE_S
        self._most = np.minimum(MOST_SHARE * self._reach / CREST, self._ramps_per_s / steepest)
        self.probe = probe.model_copy(update={"next_sizes": tuple(np.minimum(sizes, self._most).tolist())})

    def _was_played(self, series: SampledSeries) -> bool:
        """A worker that lags must not grow the probe on data from before its last sizes took effect."""
        last = slice(-round((NOTICE_S + GLIDE_S) / series.step_s), None)
        asked = np.array([self.probe.setpoints(time_s) for time_s in series.times_s[last]])
        shares = np.sum(series.setpoints[last] ** 2, axis=0) / (np.sum(asked**2, axis=0) + 1e-300)
        return bool(np.median(shares) > PLAYED)

    def _series(self, since_s: float) -> SampledSeries:
        return self._window.series(self._signals, since_s).of(self._columns)

    def _spectra(self, since_s: float, memory_s: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        series = self._series(since_s)
        fit = regress(series, self._scales, series.good, CHANNELS, memory_s)
        return fit.spectra(self._hertz, np.linalg.pinv(fit.to_channels * self._scales[:, None]).T)

    def _notched(self, band_top_hz: float, start_s: float) -> np.ndarray:
        """A flat probe would spend nearly all of its swing in the sharp resonances, and a closed loop depends as much
        on the response beside them. With a notch at each, the same swing buys several times the power there."""
        plain = plain_spectrum(self._hertz, band_top_hz)
        try:
            ambient = self._counted * self._spectra(start_s - 4 * HISTORY_S, 2 * MEMORY_S)[0]
        except np.linalg.LinAlgError:
            return plain
        return plain / np.sqrt(1 + ambient / (FLATTENED * ambient[self._hertz <= band_top_hz].mean()))

    def _gains(self) -> tuple[np.ndarray, np.ndarray]:
        """The swing's energy over the ambient one, for a probe of unit rms on each actuator: with the fit's noise,
        and without it."""
        shape = np.square(self.probe.spectrum)
        _, *gains = self._spectra(self._start_s - HISTORY_S, MEMORY_S)
        seen, noise = (shape / shape.sum() * self._counted / self._ambient) @ np.array(gains)
        return seen, np.where(seen > 2 * noise, seen - noise, 0.0)

    def _shared(self, gains: np.ndarray) -> np.ndarray:
        """The sizes at which the actuators add the wanted swing, in equal shares as far as their limits let them."""
        sizes, energy = self._most.copy(), SWING_RATIO**2 - 1
        for done, k in enumerate(np.argsort(gains * sizes**2)):
            if gains[k] * sizes[k] ** 2 > (share := energy / (len(sizes) - done)):
                sizes[k] = math.sqrt(share / gains[k])
            energy -= gains[k] * sizes[k] ** 2
        return sizes
