"""`wadc check --live`: holds the site file against what its sources really send."""

import asyncio
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from wadc.commission.sources import diagnosis
from wadc.commission.sources.diagnosis import Diagnosis
from wadc.commission.sources.inputs import inspect_actuators
from wadc.commission.sources.sampling import SourceSample
from wadc.gateway.intake import signals
from wadc.gateway.intake.channels import Binding, Point, Term, generator_point, suggestion
from wadc.gateway.intake.lane import MIN_RATE_HZ, Lane
from wadc.gateway.intake.permissive import DigitalPermissive
from wadc.gateway.messages import quality
from wadc.gateway.messages.instant import Instant
from wadc.recordings.formats.column import listed
from wadc.site import Channel, Generator, Site
from wadc.support.power import power_mva
from wadc.support.text import printable

MIN_GOOD_SHARE = 0.9
MIN_SAMPLES_TO_CALL_FROZEN = 10
Findings = list[tuple[str, Diagnosis]]


@dataclass(frozen=True)
class PointSample:
    """One point, as one source gives it. `samples` has a row for each sample whose values are there."""

    point: Point
    survey: SourceSample
    samples: Instant
    qualities: Counter[int]


def check_live(site: Site, seconds: float) -> bool:
    """Prints readings and findings. Returns whether there was no fault. It writes to no actuator."""
    print(f"Listening to {len(site.sources)} source(s) for {seconds:g} s, after any history that they replay.")
    surveys, of_actuators = asyncio.run(_listen(site, seconds))
    heard = [survey for survey in surveys if survey.samples]
    findings: Findings = [(survey.source.name, finding) for survey in surveys for finding in _of_source(survey)]
    delays_s = {survey.source.name: survey.delay_s for survey in heard}
    findings += diagnosis.of_clocks(delays_s, site.supervisor.max_age_s, site.gateway.mode != "monitor")
    _print_table(("source", "address", "stations", "frames/s", "delay ms"), [_source_row(each) for each in heard])
    findings += _check_generators(site, heard) + _check_signals(site, heard) + _check_permissive(site, heard)
    findings += of_actuators

    findings = list(dict.fromkeys(findings))
    faults = sum(finding.fault for _, finding in findings)
    print()
    for name, finding in sorted(findings, key=lambda each: not each[1].fault):
        print(printable(f"{'FAULT' if finding.fault else 'warning'} {name}: {finding.text}"))
    print(f"{faults} fault(s) in the wiring." if faults else "The streams agree with the site file.")
    return not faults


async def _listen(site: Site, seconds: float) -> tuple[list[SourceSample], Findings]:
    surveys = [SourceSample(source, seconds) for source in site.sources]
    async with asyncio.TaskGroup() as group:
        inspection = group.create_task(inspect_actuators(site))
        for survey in surveys:
            group.create_task(survey.run())
    return surveys, inspection.result()


def _of_source(survey: SourceSample) -> Iterator[Diagnosis]:
    if survey.lost or not survey.layout:
        yield Diagnosis(" ".join([f"{'; '.join(survey.failures) or 'no data'}.", *survey.advice()]))
        return
    config = survey.layout.config
    for failure in survey.failures:
        yield Diagnosis(f"only a backup answers: {failure}", fault=False)
    if survey.rate_hz is not None and abs(survey.rate_hz / config.rate_hz - 1) > 1 - MIN_GOOD_SHARE:
        yield Diagnosis(f"{survey.rate_hz:.1f} frames/s come, and its configuration says {config.rate_hz:g}")
    if drops := [f"{count} {reason}" for reason, count in survey.drops.items() if reason != "no_config"]:
        yield Diagnosis(f"dropped {', '.join(drops)}", fault=False)
    for warning in config.warnings()[:5]:
        yield Diagnosis(warning, fault=False)
    values = survey.samples[-1].values
    dead = [
        repr(station.name)
        for station, at in zip(config.stations, survey.layout.stations, strict=True)
        if at.phasors and not np.nansum(values[list(at.phasors)])
    ]
    if dead:
        yield Diagnosis(f"dead stations, with no phasor above zero: {listed(dead)}", len(dead) == len(config.stations))


def _read(points: Sequence[Point], heard: Sequence[SourceSample], findings: Findings) -> list[PointSample]:
    """Binds as the running gateway does, and adds to `findings` what cannot be bound or is not good."""
    lane = Lane(points, MIN_RATE_HZ, 0.0, lambda instant: None)
    stations = []
    for number, survey in enumerate(heard):
        assert survey.layout
        lane.bind(number, survey.layout, survey.source.ignore_time_quality, 0.0)
        stations += [station.name for station in survey.layout.config.stations]
    faults = [(heard[number].source.name, fault) for number, each in lane.faults.items() for fault in each]
    findings += [(name, Diagnosis(fault)) for name, fault in faults]
    for point in lane.unbound():
        if not any(fault.startswith(f"{point.name}: ") for _, fault in faults):
            idcode = "" if point.station_idcode is None else f" with IDCODE {point.station_idcode}"
            text = f"no source that answers has station {point.station!r}{idcode}{suggestion(point.station, stations)}"
            findings.append((point.name, Diagnosis(text)))
    found = {
        (row, number): reading
        for number, tap in lane.taps.items()
        for row, reading in _extract(tap.binding, points, heard[number])
    }
    readings = [found[key] for key in sorted(found)]
    for reading in readings:
        for code, count in reading.qualities.items():
            if code != quality.GOOD:
                share = count / reading.qualities.total()
                text = f"{quality.WORDS[code]} in {share:.0%} of the frames from {reading.survey.source.name!r}"
                findings.append((reading.point.name, Diagnosis(text, share > 1 - MIN_GOOD_SHARE)))
    return readings


def _extract(binding: Binding, points: Sequence[Point], survey: SourceSample) -> Iterator[tuple[int, PointSample]]:
    extracted = [binding.extract(frame.values, frame.flags) for frame in survey.samples]
    values, codes = (np.array(part) for part in zip(*extracted, strict=True))
    for k, row in enumerate(binding.rows):
        there = np.isfinite(values[:, k, :4]).all(axis=1)
        samples = Instant(0, values[there, k], codes[there, k])
        yield row, PointSample(points[row], survey, samples, Counter(codes[:, k].tolist()))


def _own_phasors(reading: PointSample, channel: Channel, is_current: bool) -> np.ndarray:
    """A channel's phasors before any sum or correction, [samples, phases]."""
    assert reading.survey.layout
    terms = [(Term(name, 1, channel.station),) for name in channel.names]
    points = [replace(reading.point, voltage=() if is_current else t, current=t if is_current else ()) for t in terms]
    binding = Binding(reading.survey.layout, enumerate(points))
    instants = [Instant(0, *binding.extract(frame.values, frame.flags)) for frame in reading.survey.samples]
    phasors = np.array([each.current_a if is_current else each.voltage_v for each in instants])
    return phasors[np.isfinite(phasors).all(axis=1)]


def _check_generators(site: Site, heard: Sequence[SourceSample]) -> Findings:
    findings: Findings = []
    generators = {generator.name: generator for generator in site.generators}
    rows = []
    for reading in _read([generator_point(generator) for generator in site.generators], heard, findings):
        if len(reading.samples.values):
            generator = generators[reading.point.name]
            findings += [(generator.name, finding) for finding in _of_generator(site, generator, reading)]
            rows.append(_generator_row(generator, reading))
    _print_table(("generator", "source", "MW", "Mvar", "V pu", "Hz", "frames/s", "delay ms"), rows)
    return findings


def _of_generator(site: Site, generator: Generator, reading: PointSample) -> Iterator[Diagnosis]:
    voltage_v, current_a = reading.samples.voltage_v, reading.samples.current_a
    size_v, size_a = float(np.median(abs(voltage_v))), float(np.median(abs(current_a)))
    of_voltage = list(diagnosis.of_phases(generator.voltage, _own_phasors(reading, generator.voltage, False), False))
    of_current = [
        finding
        for channel in generator.current
        for finding in diagnosis.of_phases(channel, _own_phasors(reading, channel, True), size_a > 0)
    ]
    # Sizes and angles mean nothing until the phases are right.
    yield from of_voltage or diagnosis.of_voltage(generator, size_v, site.supervisor.voltage_pu)
    yield from of_current
    if not any(finding.fault for finding in of_voltage + of_current):
        yield from diagnosis.of_current(
            generator, site.generators, size_a, diagnosis.mean_lag_rad(voltage_v, current_a)
        )
    if len(voltage_v) >= MIN_SAMPLES_TO_CALL_FROZEN and size_v and (voltage_v == voltage_v[0]).all():
        yield Diagnosis("its voltage never changes, as from a test set; control pauses on frozen values", fault=False)


def _check_signals(site: Site, heard: Sequence[SourceSample]) -> Findings:
    findings: Findings = []
    watched = [signals.from_site(signal) for signal in site.signals]
    points = [point for each in watched for point in (each.point, each.reference) if point]
    rows = []
    for reading in _read(points, heard, findings):
        point, samples = reading.point, reading.samples
        if len(samples.values):
            kv = f"{np.median(abs(samples.voltage_v)) * diagnosis.ROOT_3 / 1000:.2f}" if point.voltage else ""
            mw = f"{_power_mva(samples).real:.1f}" if point.current else ""
            rows.append((point.name, point.station, _frequency(samples), kv, mw))
    _print_table(("signal", "station", "Hz", "kV", "MW"), rows)
    return findings


def _check_permissive(site: Site, heard: Sequence[SourceSample]) -> Findings:
    if not (site.permissive and site.permissive.digital):
        return []
    permissive = DigitalPermissive(site.permissive)
    for number, survey in enumerate(heard):
        assert survey.layout
        permissive.bind(number, survey.layout)
    text = f"no source that answers has digital {site.permissive.digital!r} in station {site.permissive.station!r}"
    return [] if permissive.sources else [("permissive", Diagnosis(text))]


def _power_mva(samples: Instant) -> complex:
    return complex(np.mean(power_mva(samples.voltage_v, samples.current_a)))


def _frequency(samples: Instant) -> str:
    known_hz = samples.frequency_hz[np.isfinite(samples.frequency_hz)]
    return f"{np.median(known_hz):.3f}" if len(known_hz) else "absent"


def _timing(survey: SourceSample) -> tuple[str, str]:
    return "" if survey.rate_hz is None else f"{survey.rate_hz:.1f}", f"{1000 * survey.delay_s:.1f}"


def _source_row(survey: SourceSample) -> tuple[str, ...]:
    assert survey.layout
    return survey.source.name, survey.address, str(len(survey.layout.stations)), *_timing(survey)


def _generator_row(generator: Generator, reading: PointSample) -> tuple[str, ...]:
    power_mva = _power_mva(reading.samples)
    voltage_pu = diagnosis.voltage_pu(generator, float(np.median(abs(reading.samples.voltage_v))))
    numbers = f"{power_mva.real:.1f}", f"{power_mva.imag:.1f}", f"{voltage_pu:.3f}", _frequency(reading.samples)
    return generator.name, reading.survey.source.name, *numbers, *_timing(reading.survey)


def _print_table(header: tuple[str, ...], rows: Sequence[tuple[str, ...]]) -> None:
    """Two columns of names, then numbers."""
    if rows:
        cells = [header, *([printable(cell) for cell in row] for row in rows)]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        print()
        for row in cells:
            print("  ".join(format(cell, f"{'<' if k < 2 else '>'}{widths[k]}") for k, cell in enumerate(row)))
