"""A set of points at one rate: which sources carry them, and the way from their frames to instants."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from wadc.gateway.intake.align import Aligner
from wadc.gateway.intake.batch import BatchDecoder, label, merge
from wadc.gateway.intake.channels import Binding, Point, StreamUse
from wadc.gateway.intake.resample import Resampler
from wadc.gateway.messages.instant import Instant
from wadc.gateway.messages.quality import MISSING

MIN_RATE_HZ, MAX_RATE_HZ = 10, 60
EVERY_FRAME = (1, 0)

Piece = bytes | tuple[np.ndarray, np.ndarray, np.ndarray]  # a labelled frame, or resampled rows, values and quality


def common_rate_hz(rates_hz: Iterable[float]) -> int:
    return round(min(max(min(rates_hz), MIN_RATE_HZ), MAX_RATE_HZ))


@dataclass(slots=True)
class SourceTap:
    """The points of one source that come in the same frames: in each, or in every `stride`th."""

    number: int  # by which the aligner knows it
    binding: Binding
    resampler: Resampler
    points: int
    stream_hz: float
    stride: int
    phase: int
    place: int = 0  # in the decoder,
    label: bytes = b""  # and as bytes
    latest: bytes = b""  # frame
    resampled: int = 0  # frames since the last review, and
    samples: int = 0  # the samples that they gave
    is_late: bool = False  # the last of those was


class Lane:
    """A station that comes at less than `slowest_hz` inside a faster stream is not waited for."""

    def __init__(
        self,
        points: Sequence[Point],
        rate_hz: int,
        wait_s: float,
        emit: Callable[[Instant], None],
        slowest_hz: float = 0,
    ) -> None:
        self.points, self.rate_hz, self._slowest_hz = points, rate_hz, slowest_hz
        self.aligner: Aligner[Piece] = Aligner(len(points), rate_hz, wait_s, self._fill, emit)
        self.taps: dict[int, list[SourceTap]] = {}
        self.faults: dict[int, dict[str, str]] = {}  # by source, then by point: why it cannot be read there
        self._rows: dict[str, list[int]] = defaultdict(list)
        for row, point in enumerate(points):
            self._rows[point.station].append(row)
        self._idcodes: dict[int, dict[int, int]] = defaultdict(dict)  # by row, then by source
        self._uses: dict[int, StreamUse] = {}
        self._decoder: BatchDecoder | None = None  # made when a frame comes, so once for many bindings
        self._numbers = itertools.count()

    def bind(self, source: int, use: StreamUse, now_s: float) -> bool:
        """Returns whether anything changed."""
        if self._uses.get(source) == use:
            return False
        self._uses[source] = use
        before = self._ambiguous()
        for carriers in self._idcodes.values():
            carriers.pop(source, None)
        for row, idcode in Binding(use, self._candidates(use)).idcodes.items():
            self._idcodes[row][source] = idcode
        ambiguous = self._ambiguous()
        for each in {source, *(other for row in ambiguous ^ before for other in self._idcodes[row])}:
            self._tap(each, ambiguous, now_s)
        return True

    def unbind(self, source: int, now_s: float) -> None:
        before = self._ambiguous()
        self._untap(source)
        self._uses.pop(source, None)
        self.faults.pop(source, None)
        for carriers in self._idcodes.values():
            carriers.pop(source, None)
        ambiguous = self._ambiguous()
        for other in {other for row in before - ambiguous for other in self._idcodes[row]}:
            self._tap(other, ambiguous, now_s)

    def add(self, source: int, frame: bytes, time_s: float, now_s: float) -> str | None:
        """Takes a data frame of the layout that was bound. Returns why it was dropped, if it was."""
        decoder, dropped = self._decoder or self._compile(), None
        for tap in self.taps[source]:
            if tap.stride > 1 and round(time_s * tap.stream_hz) % tap.stride != tap.phase:
                continue
            tap.latest = frame
            if (tick := tap.resampler.tick_as_it_is(time_s)) is not None:
                why = self.aligner.add(tap.number, tick, tap.label + frame, tap.points, now_s)
            else:
                why = self._resample(tap, decoder.alone(tap.label + frame, tap.points), time_s, now_s)
            if tap.stride == 1:
                dropped = why
            elif why in ("late", "duplicate"):  # the frame may still have served the other stations
                decoder.tally(tap.place)[:, MISSING] += 1
        return dropped

    def rows_of(self, source: int) -> set[int]:
        return {row for tap in self.taps.get(source, ()) for row in tap.binding.idcodes}

    def unbound(self) -> list[Point]:
        bound = set().union(*map(self.rows_of, self.taps))
        return [point for row, point in enumerate(self.points) if row not in bound]

    def take_tallies(self, source: int) -> Iterator[tuple[np.ndarray, np.ndarray, float]]:
        """What each of a source's taps has given since the last call.

        Its rows, how often each has had each quality, and the share of the due samples that its frames' times gave.
        """
        for tap in self.taps.get(source, ()):
            decoder = self._decoder or self._compile()
            tally = decoder.tally(tap.place)
            if tap.latest and not np.count_nonzero(tally):  # a standby's frames are not decoded, yet its state matters
                decoder.alone(tap.label + tap.latest, tap.points)
            if np.count_nonzero(tally):
                # The newest frames complete their samples only with the next.
                due = (tap.resampled - 2) * tap.stride * self.rate_hz / tap.stream_hz - 1
                yield tap.binding.rows, tally.copy(), min(tap.samples / due, 1.0) if due > 0 else 1.0
            tally[:] = tap.resampled = tap.samples = 0

    def _resample(self, tap: SourceTap, own: Instant, time_s: float, now_s: float) -> str | None:
        samples, dropped = tap.resampler.resample(time_s, own.values, own.quality), None
        if isinstance(samples, str):
            return samples
        tap.resampled, tap.samples = tap.resampled + 1, tap.samples + len(samples)
        for tick, values, quality in samples:
            piece = tap.binding.rows, values, quality
            dropped = self.aligner.add(tap.number, tick, piece, tap.points, now_s) or dropped
        # A fast source's frames between two samples share the fate of the last one, or they would count as used.
        tap.is_late = dropped == "late" if samples else tap.is_late
        return "late" if tap.is_late else dropped

    def _fill(self, pieces: list[Piece], instant: Instant) -> int:
        frames = [piece for piece in pieces if type(piece) is bytes]
        gained = self._decoder.fill(frames, instant) if frames and self._decoder else 0
        if len(frames) < len(pieces):
            gained += sum(merge(*each, instant.values, instant.quality) for each in pieces if isinstance(each, tuple))
        return gained

    def _compile(self) -> BatchDecoder:
        taps = [tap for each in self.taps.values() for tap in each]
        for place, tap in enumerate(taps):
            tap.place, tap.label = place, label(place)
        self.aligner.slower_s = max((tap.stride - 1) / tap.stream_hz for tap in taps)
        self._decoder = BatchDecoder([tap.binding for tap in taps])
        return self._decoder

    def _candidates(self, use: StreamUse) -> list[tuple[int, Point]]:
        names = dict.fromkeys(station.name for station in use.layout.config.stations)
        return [(row, self.points[row]) for name in names for row in self._rows.get(name, ())]

    def _ambiguous(self) -> set[int]:
        """Two streams may carry one station. Two stations that only share a name must never be mixed."""
        return {row for row, by in self._idcodes.items() if len(by) > 1 and len(set(by.values())) > 1}

    def _untap(self, source: int) -> None:
        if taps := self.taps.pop(source, None):
            self._forget_decoder()
            for tap in taps:
                self.aligner.forget(tap.number)

    def _forget_decoder(self) -> None:
        if self._decoder:
            self.aligner.fill_all()  # while the labels of the frames that wait still mean what they did
            self._decoder = None

    def _tap(self, source: int, ambiguous: set[int], now_s: float) -> None:
        use, kept = self._uses[source], {(tap.stride, tap.phase): tap.number for tap in self.taps.get(source, ())}
        candidates, stream_hz = self._candidates(use), use.layout.config.rate_hz
        whole = Binding(use, [each for each in candidates if each[0] not in ambiguous])
        self.faults[source] = whole.faults | {
            point.name: f"stations named {point.station!r} have IDCODE "
            f"{' and '.join(map(str, sorted(set(self._idcodes[row].values()))))}; choose with station_idcode"
            for row, point in candidates
            if row in ambiguous
        }
        groups: dict[tuple[int, int], list[tuple[int, Point]]] = defaultdict(list)
        for row, place in whole.places.items():
            cadence = use.traits.cadences.get(place, EVERY_FRAME)
            if cadence != EVERY_FRAME and (own_hz := stream_hz / cadence[0]) < self._slowest_hz:
                why = f"it sends {own_hz:.3g} frames/s, and control needs {self._slowest_hz:g}"
                self.faults[source][self.points[row].name] = why
            else:
                groups[cadence].append((row, self.points[row]))
        self._untap(source)
        for (stride, phase), points in groups.items():
            self._forget_decoder()
            binding = whole if len(points) == len(whole.rows) else Binding(use, points)
            number, resampler = (
                kept.get((stride, phase), next(self._numbers)),
                Resampler(stream_hz / stride, self.rate_hz),
            )
            tap = SourceTap(number, binding, resampler, len(points), stream_hz, stride, phase)
            self.taps.setdefault(source, []).append(tap)
            self.aligner.expect(number, now_s)
