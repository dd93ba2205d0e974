"""The watermark: a faint random signal on each setpoint, which nothing else in the grid can know.

Whatever in the PMU data correlates with it came through that actuator. The worker sizes it and the frame path adds it.
It is a pure function of a private key and the frame's tick, so a record replays exactly, and it never repeats.
"""

import hashlib
from collections.abc import Sequence

import numpy as np
from pydantic import Field, NonNegativeFloat

from wadc.support.checkpoint import Arrays, Checkpointed
from wadc.support.immutable import Stored
from wadc.support.stored import Format

LOWEST_HZ = 0.15  # slower than this it would move the angles far, and tell little
FILTER_S = 4  # the length of the filter that shapes it, in whole seconds
CREST = 3.0  # its peak over its rms, at most


def spectrum(hertz: np.ndarray, top_hz: float) -> np.ndarray:
    """The watermark's relative amplitude: flat from LOWEST_HZ to `top_hz`."""
    return hertz**2 / np.sqrt((hertz**4 + LOWEST_HZ**4) * (1 + (hertz / top_hz) ** 12))


class Watermark(Stored):
    """How large it is to be. An actuator that is not named carries none."""

    FORMAT = Format("watermark", version_key="format")

    rms: dict[str, NonNegativeFloat] = {}  # by actuator, in its own unit
    top_hz: float = Field(default=2.0, ge=1, le=20)


class WatermarkPlayer(Checkpointed):
    STATE = ADDED = ("key", "_text")

    def __init__(self, actuators: Sequence[str], rate_hz: float) -> None:
        self._actuators, self._frames = list(actuators), round(rate_hz)
        self.key = self._text = ""
        self._top_hz = 0.0
        self.take("")

    def take(self, text: str) -> None:
        """A `Watermark` as JSON, or nothing."""
        watermark = Watermark.from_json(text) if text else Watermark()
        self._text, self.rms = text, np.array([watermark.rms.get(name, 0.0) for name in self._actuators])
        if watermark.top_hz != self._top_hz:
            self._top_hz, self._filter = watermark.top_hz, _filter_matrix(self._frames, watermark.top_hz)
        self._made: tuple[str, int] | None = None

    @property
    def text(self) -> str:
        """What it was last given to `take`."""
        return self._text

    def restore(self, stored: Arrays) -> None:
        super().restore(stored)
        self.take(self._text)

    def at(self, tick: int) -> np.ndarray:
        """Each actuator's watermark in this frame. It is made a second at a time."""
        second, frame = divmod(tick, self._frames)
        if (self.key, second) != self._made:
            self._made, self._values = (self.key, second), self._make(second)
        return self._values[frame]

    def _make(self, second: int) -> np.ndarray:
        count, marked = len(self.rms), np.flatnonzero(self.rms)
        values = np.zeros((self._frames, count))
        seeds = (f"{self.key} {each}".encode() for each in range(second - FILTER_S, second + 1))
        noise = b"".join(hashlib.shake_128(seed).digest(self._frames * count) for seed in seeds)
        signs = np.where(np.frombuffer(noise, np.uint8).reshape(len(self._filter.T), count)[:, marked] & 1, 1.0, -1.0)
        values[:, marked] = np.clip(self._filter @ signs, -CREST, CREST) * self.rms[marked]
        return values


def _filter_matrix(frames: int, top_hz: float) -> np.ndarray:
    """From white noise, of this second and those before, to this second's watermark with an rms of one."""
    length = FILTER_S * frames
    taps = np.fft.fftshift(np.fft.irfft(spectrum(np.fft.rfftfreq(length, 1 / frames), top_hz), length))
    taps /= np.linalg.norm(taps)
    return np.array([np.pad(taps, (frame + 1, frames - frame - 1)) for frame in range(frames)])
