"""Sizes each actuator's probe from the response so far, so that the swing stays near twice the ambient one."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.signal import butter, sosfilt, sosfreqz

from wadc.controller.design import Actuation
from wadc.controller.probe import CREST, FADE_S, LONGEST_PERIOD_S, Probe, spectrum
from wadc.controller.probed.subspace import regress
from wadc.controller.probed.window import Series

SIZING_S = 20.0
SWING_RATIO = 2.2  # in amplitude, over the ambient one
TOO_LARGE = 4.0  # the same, over the last RECENT_S. The probe then shrinks, whatever the model says
CALM = 1.5  # below this an actuator that shows no response yet may grow
RECENT_S = 4.0
FIRST_SHARE, MOST_SHARE = 0.004, 0.6  # of an actuator's reach: the first rms, and the highest peak
GROWTH = 1.5  # from one size to the next, at most
NOTICE_S, GLIDE_S = 1.0, 1.0  # a new size begins this much later than it is chosen, so the frame path has it in time
CHANNELS, MEMORY_S = 6, 2.0  # of the quick fit
SWING_HZ = (0.15, 2.0)


def swing_filter(step_s: float) -> np.ndarray:
    """From angles to the speeds that count as swing, as second-order sections."""
    band = butter(1, SWING_HZ[0], "highpass", fs=1 / step_s, output="sos")
    return np.vstack([[1, -1, 0, 1, 0, 0], band, butter(2, SWING_HZ[1], fs=1 / step_s, output="sos")])


def swing_energy(series: Series, scales: np.ndarray) -> np.ndarray:
    return np.sum(sosfilt(swing_filter(series.step_s), series.signals / scales, axis=0) ** 2, axis=1)


def ambient_energy(series: Series, scales: np.ndarray, before_s: float) -> float:
    """The median of the means over a quarter of a minute, which an event in the window does not raise."""
    energy = swing_energy(series, scales)[series.good & (series.times_s < before_s)]
    spans = np.array_split(energy, max(round(len(energy) * series.step_s / 15), 1))
    return float(np.median([span.mean() for span in spans]))


class Sizer:
    def __init__(
        self,
        actuations: Sequence[Actuation],
        start_s: float,
        seconds: float,
        seed: int,
        band_top_hz: float,
        step_s: float,
    ) -> None:
        zeros = (0.0,) * len(actuations)
        self.probe = Probe(
            actuators=tuple(each.name for each in actuations),
            start_s=start_s,
            end_s=start_s + SIZING_S + seconds,
            seed=seed,
            period_s=min(seconds, LONGEST_PERIOD_S),
            corner_hz=1.5 * band_top_hz,
            top_hz=min(0.5 / step_s, 20),
            bounds=tuple((each.minimum, each.maximum) for each in actuations),
            sizes=zeros,
            next_sizes=zeros,
            glide_s=(start_s - GLIDE_S, start_s),
        )
        wave = self.probe.wave
        steepest = np.abs(np.diff(wave, axis=0)).max(axis=0) * (len(wave) - 1) / self.probe.period_s
        steepest += CREST / GLIDE_S + CREST / FADE_S
        reach = np.array([each.amplitude(1e-9) for each in actuations])
        self._most = np.minimum(MOST_SHARE * reach / CREST, [each.ramp_per_s for each in actuations] / steepest)
        first = tuple(np.minimum(FIRST_SHARE * reach, self._most).tolist())
        self.probe = self.probe.model_copy(update={"sizes": first, "next_sizes": first})
        self._fitted_s = self._shrunk_s = start_s - RECENT_S

    def is_due(self, now_s: float) -> bool:
        return max(self.probe.glide_s[1], self.probe.start_s + FADE_S) <= now_s < self.probe.end_s

    def resize(self, now_s: float, series: Series, scales: np.ndarray) -> None:
        """`series` holds the probed actuators' setpoints, and the time before the probe too."""
        probe, sizes = self.probe, np.array(self.probe.next_sizes)
        energy = swing_energy(series, scales) / (ambient := ambient_energy(series, scales, probe.start_s))
        recent = energy[series.good & (series.times_s > now_s - RECENT_S)]
        if len(recent) * series.step_s < RECENT_S / 3:
            return
        early = now_s < probe.start_s + SIZING_S
        if recent.mean() > TOO_LARGE**2 and now_s >= self._shrunk_s + RECENT_S:
            self._shrunk_s, sizes = now_s, sizes * max(SWING_RATIO / math.sqrt(recent.mean()), 0.3)
        elif early or now_s >= self._fitted_s + (now_s - probe.start_s) / 6:
            self._fitted_s = now_s
            try:
                most_gains, least_gains = self._gains(series, scales)
            except np.linalg.LinAlgError:
                return
            safe, likely = (self._shared(each / ambient) for each in (most_gains, least_gains))
            # While no response stands out from the noise, only the swing itself says when to stop growing.
            lately = recent if early else energy[series.good & (series.times_s > now_s - 3 * RECENT_S)]
            wanted = likely if max(lately.mean(), recent.mean()) < CALM**2 else np.clip(sizes, safe, likely)
            sizes = np.clip(wanted, sizes / GROWTH, sizes * (GROWTH if recent.mean() < TOO_LARGE**2 else 1))
        else:
            return
        glide_s = (now_s + NOTICE_S, now_s + NOTICE_S + GLIDE_S)
        update = {"sizes": probe.next_sizes, "next_sizes": tuple(np.minimum(sizes, self._most).tolist())}
        self.probe = probe.model_copy(update=update | {"glide_s": glide_s})

    def _gains(self, series: Series, scales: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The swing's energy for a probe of unit rms on each actuator: with the fit's noise, and without."""
        fit = regress(series, scales, series.good, CHANNELS, MEMORY_S)
        hertz = np.linspace(0.02, self.probe.top_hz, 250)
        shape = spectrum(hertz, self.probe.corner_hz) ** 2
        counted = np.abs(sosfreqz(swing_filter(series.step_s), hertz, fs=1 / series.step_s)[1]) ** 2
        to_signals = np.linalg.pinv(fit.to_channels * scales[:, None]).T
        seen, noise = (shape / shape.sum() * counted) @ np.array(fit.gains(hertz, to_signals))
        return seen, np.where(seen > 2 * noise, seen - noise, 0.0)

    def _shared(self, gains: np.ndarray) -> np.ndarray:
        """The sizes at which the actuators add the wanted swing, in equal shares as far as their limits let them."""
        sizes, energy = self._most.copy(), SWING_RATIO**2 - 1
        for done, k in enumerate(np.argsort(gains * sizes**2)):
            if gains[k] * sizes[k] ** 2 > (share := energy / (len(sizes) - done)):
                sizes[k] = math.sqrt(share / gains[k])
            energy -= gains[k] * sizes[k] ** 2
        return sizes
