"""The points of a site file, read from a sample of its sources as the running gateway would read them."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from wadc.c37118 import DataFrame
from wadc.gateway.intake.channels import Binding, Point, StreamUse, Term, suggestion
from wadc.gateway.intake.lane import MIN_RATE_HZ, Lane, SourceTap
from wadc.gateway.messages import quality
from wadc.gateway.messages.instant import Instant
from wadc.site import Channel
from wadc.tools.commission.sources.diagnosis import Diagnosis
from wadc.tools.commission.sources.sampling import SourceSample

MIN_GOOD_SHARE = 0.9
Findings = list[tuple[str, Diagnosis]]


@dataclass(frozen=True)
class PointSample:
    """One point, as one source gives it. `samples` has a row for each sample whose values are there."""

    point: Point
    survey: SourceSample
    samples: Instant
    qualities: Counter[int]
    frames: list[DataFrame]  # that it was taken from
    rate_hz: float  # its own, by the configuration
    voltage_channel: str  # the first, as chosen by its data

    @property
    def is_good(self) -> bool:
        return self.qualities[quality.GOOD] >= MIN_GOOD_SHARE * self.qualities.total()


def read_points(
    points: Sequence[Point], heard: Sequence[SourceSample], findings: Findings, controls: bool = False
) -> list[PointSample]:
    """Adds to `findings` what cannot be bound or is not good."""
    lane = Lane(points, MIN_RATE_HZ, 0.0, lambda instant: None, MIN_RATE_HZ if controls else 0)
    stations = []
    for number, survey in enumerate(heard):
        assert survey.layout
        refuse_modified = controls and not survey.source.use_modified_data
        lane.bind(
            number, StreamUse(survey.layout, survey.source.ignore_time_quality, refuse_modified, survey.traits), 0.0
        )
        stations += [station.name for station in survey.layout.config.stations]
    for number, faults in lane.faults.items():
        findings += [(heard[number].source.name, Diagnosis(f"{name}: {why}")) for name, why in faults.items()]
    for point in lane.unbound():
        if not any(point.name in faults for faults in lane.faults.values()):
            idcode = "" if point.station_idcode is None else f" with IDCODE {point.station_idcode}"
            text = f"no source that answers has station {point.station!r}{idcode}{suggestion(point.station, stations)}"
            findings.append((point.name, Diagnosis(text)))
    found = {
        (row, number): reading
        for number, taps in lane.taps.items()
        for tap in taps
        for row, reading in _extract(tap, points, heard[number])
    }
    readings = [found[key] for key in sorted(found)]
    for reading in readings:
        for code, count in reading.qualities.items():
            if code != quality.GOOD:
                share = count / reading.qualities.total()
                text = f"{quality.WORDS[code]} in {share:.0%} of the frames from {reading.survey.source.name!r}"
                findings.append((reading.point.name, Diagnosis(text, share > 1 - MIN_GOOD_SHARE)))
    return readings


def _extract(tap: SourceTap, points: Sequence[Point], survey: SourceSample) -> Iterator[tuple[int, PointSample]]:
    own = [frame for frame in survey.first_frames if round(frame.time_s * tap.stream_hz) % tap.stride == tap.phase]
    frames, binding = own if tap.stride > 1 else survey.samples, tap.binding
    extracted = [binding.extract(frame.values, frame.flags) for frame in frames]
    values, codes = (np.array(part) for part in zip(*extracted, strict=True))
    for k, row in enumerate(binding.rows):
        there = np.isfinite(values[:, k, :4]).all(axis=1)
        samples = Instant(0, values[there, k], codes[there, k])
        guess = "".join(term.channel for term in points[row].voltage[:1])
        channel = survey.traits.phasors.get((binding.places[row], False), guess)
        yield (
            row,
            PointSample(
                points[row], survey, samples, Counter(codes[:, k].tolist()), frames, tap.stream_hz / tap.stride, channel
            ),
        )


def own_phasors(reading: PointSample, channel: Channel, is_current: bool) -> np.ndarray:
    """A channel's phasors before any sum or correction, [samples, phases]."""
    assert reading.survey.layout
    terms = [(Term(name, 1, channel.station),) for name in channel.names]
    points = [replace(reading.point, voltage=() if is_current else t, current=t if is_current else ()) for t in terms]
    binding = Binding(StreamUse(reading.survey.layout), enumerate(points))
    instants = [Instant(0, *binding.extract(frame.values, frame.flags)) for frame in reading.frames]
    phasors = np.array([each.current_a if is_current else each.voltage_v for each in instants])
    return phasors[np.isfinite(phasors).all(axis=1)]
