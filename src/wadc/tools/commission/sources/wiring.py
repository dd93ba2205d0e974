"""`wadc check --live`: holds the site file against what its sources really send."""

import asyncio
from collections.abc import Iterator, Sequence

import numpy as np

from wadc.gateway.intake import field_feedback, signals
from wadc.gateway.intake.channels import generator_point, suggestion
from wadc.gateway.intake.permissive import DigitalPermissive
from wadc.gateway.intake.watchlist import Watchlist
from wadc.gateway.messages.instant import Instant
from wadc.recordings.readers.column import listed
from wadc.site import Generator, Site
from wadc.support.power import power_mva
from wadc.support.text import printable
from wadc.support.tls import Keyring
from wadc.tools.commission.sources import diagnosis
from wadc.tools.commission.sources.diagnosis import Diagnosis
from wadc.tools.commission.sources.inputs import inspect_actuators
from wadc.tools.commission.sources.points import MIN_GOOD_SHARE, Findings, PointSample, own_phasors, read_points
from wadc.tools.commission.sources.sampling import SourceSample

MIN_SAMPLES_TO_CALL_FROZEN = 10
MOST_STATIONS = 100  # in the table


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
    findings += _check_stations(site, heard) + of_actuators

    if free := [each.name for each in site.actuators if each.name not in dict(of_actuators)]:
        print(f"\nThese actuators answer, and hold no one else's setpoint: {printable(', '.join(free))}.")

    findings = list(dict.fromkeys(findings))
    faults = sum(finding.fault for _, finding in findings)
    print()
    for name, finding in sorted(findings, key=lambda each: not each[1].fault):
        print(printable(f"{'FAULT' if finding.fault else 'warning'} {name}: {finding.text}"))
    print(f"{faults} fault(s) in the wiring." if faults else "The streams agree with the site file.")
    return not faults


async def _listen(site: Site, seconds: float) -> tuple[list[SourceSample], Findings]:
    keyring = Keyring(site.tls)
    surveys = [SourceSample(source, seconds, keyring) for source in site.sources]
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


def _check_generators(site: Site, heard: Sequence[SourceSample]) -> Findings:
    findings: Findings = []
    generators = {generator.name: generator for generator in site.generators}
    rows = []
    points = [generator_point(generator) for generator in site.generators]
    for reading in read_points(points, heard, findings, site.gateway.mode != "monitor"):
        if len(reading.samples.values):
            generator = generators[reading.point.name]
            findings += [(generator.name, finding) for finding in _of_generator(site, generator, reading)]
            rows.append(_generator_row(generator, reading))
    _print_table(("generator", "source", "MW", "Mvar", "V pu", "Hz", "frames/s", "delay ms"), rows)
    return findings


def _of_generator(site: Site, generator: Generator, reading: PointSample) -> Iterator[Diagnosis]:
    voltage_v, current_a = reading.samples.voltage_v, reading.samples.current_a
    size_v, size_a = float(np.median(abs(voltage_v))), float(np.median(abs(current_a)))
    of_voltage = list(diagnosis.of_phases(generator.voltage, own_phasors(reading, generator.voltage, False), False))
    of_current = [
        finding
        for channel in generator.current
        for finding in diagnosis.of_phases(channel, own_phasors(reading, channel, True), size_a > 0)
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
    for reading in read_points(points, heard, findings, site.is_field):
        point, samples = reading.point, reading.samples
        if len(samples.values):
            kv = f"{np.median(abs(samples.voltage_v)) * diagnosis.ROOT_3 / 1000:.2f}" if point.voltage else ""
            mw = f"{_power_mva(samples).real:.1f}" if point.current else ""
            rows.append((point.name, point.station, _frequency(samples), kv, mw))
    _print_table(("signal", "station", "Hz", "kV", "MW"), rows)
    return findings


def _check_stations(site: Site, heard: Sequence[SourceSample]) -> Findings:
    """Those that are monitored whole. On a field site they are the feedback too."""
    watchlist, layouts = Watchlist(site), [survey.layout for survey in heard if survey.layout]
    for survey, layout in zip(heard, layouts, strict=True):
        watchlist.note(survey.source, layout)
    stations, listed = [each for layout in layouts for each in layout.config.stations], site.control.signals
    usable = field_feedback.usable(watchlist.all(), stations) if site.is_field else {}
    fed_back = set(field_feedback.names(usable, listed))
    found: Findings = []
    points, rows, good = [each.point for each in watchlist.whole_stations()], [], set()
    for controls in (True, False):
        for reading in read_points(
            [each for each in points if (each.name in fed_back) == controls], heard, found, controls
        ):
            good |= {reading.point.name} if reading.is_good else set()
            rows.append(_station_row(reading, ("yes" if controls else "no",) * site.is_field))
    header = ("station", "voltage", "kV", "Hz", "frames/s", *("feedback",) * site.is_field)
    _print_table(header, rows[:MOST_STATIONS])
    if len(rows) > MOST_STATIONS:
        print(f"and {len(rows) - MOST_STATIONS} more stations")
    # One station of many may be out. One that the site file asks for may not.
    findings = [(name, finding._replace(fault=finding.fault and name in listed)) for name, finding in found]
    for name in sorted(set(listed) - usable.keys()):
        findings.append((name, Diagnosis(f"{field_feedback.UNKNOWN}{suggestion(name, [*usable])}")))
    sound = [usable[name] for name in fed_back - ({each.name for each in points} - good)]
    if site.is_field and not field_feedback.spans_stations(sound):
        findings.append(("feedback", Diagnosis("control needs good voltages from at least two stations")))
    return findings


def _station_row(reading: PointSample, more: tuple[str, ...]) -> tuple[str, ...]:
    point, samples, there = reading.point, reading.samples, bool(len(reading.samples.values))
    kv = f"{np.median(abs(samples.voltage_v)) * diagnosis.ROOT_3 / 1000:.2f}" if point.voltage and there else ""
    return point.name, reading.voltage_channel, kv, _frequency(samples), f"{reading.rate_hz:.4g}", *more


def _check_permissive(site: Site, heard: Sequence[SourceSample]) -> Findings:
    if not (site.permissive and site.permissive.digital):
        return []
    permissive = DigitalPermissive(site.permissive)
    for number, survey in enumerate(heard):
        assert survey.layout
        permissive.bind(number, survey.layout)
    text = f"no source that answers has digital {site.permissive.digital!r} in station {site.permissive.station!r}"
    if permissive.invalid:
        text = permissive.detail(0.0)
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
