"""The records of `c37118.records` as text for a terminal, for `wadc decode` and `wadc probe`."""

from collections.abc import Iterator
from typing import Any

from wadc.c37118 import frames
from wadc.support.text import printable, utc

Record = dict[str, Any]

DATA_ERRORS = {1: "PMU error", 2: "test mode or absent", 3: "do not use"}
STAT_FLAGS = {
    frames.STAT_UNSYNCHRONISED: "not synchronised",
    frames.STAT_SORTED_BY_ARRIVAL: "sorted by arrival",
    frames.STAT_TRIGGER: "trigger",
    frames.STAT_CONFIG_CHANGE: "configuration change",
    frames.STAT_MODIFIED: "data modified",
}
TIME_ERRORS = {1: "100 ns", 2: "1 µs", 3: "10 µs", 4: "100 µs", 5: "1 ms", 6: "10 ms"}
UNLOCKED_FOR = {1: "10 s", 2: "100 s", 3: "1000 s"}


def stat_words(stat: int) -> list[str]:
    words = [DATA_ERRORS[stat >> 14]] if stat >> 14 else []
    words += [word for bit, word in STAT_FLAGS.items() if stat & bit]
    if quality := stat >> 6 & 7:
        words.append(f"time error under {TIME_ERRORS[quality]}" if quality < 7 else "time error over 10 ms or unknown")
    if unlocked := stat >> 4 & 3:
        words.append(f"unlocked for over {UNLOCKED_FOR[unlocked]}")
    return words


def clock_words(flags: int) -> list[str]:
    words = []
    if quality := flags & frames.TIME_QUALITY:
        words.append("clock fault" if quality > 11 else f"clock unlocked, within {10.0 ** (quality - 10):g} s")
    if flags & (frames.LEAP_PENDING | frames.LEAP_OCCURRED):
        words.append("leap second occurred" if flags & frames.LEAP_OCCURRED else "leap second pending")
    return words


def describe(record: Record) -> str:
    stamp = utc(record["time"], "%Y-%m-%d %H:%M:%S.%f")
    remarks = clock_words(record["time_flags"]) + ["the configuration may have changed"] * record.get("doubtful", 0)
    head = [f"{stamp} UTC", record["type"].upper(), f"IDCODE {record['idcode']}", record.get("flow"), *remarks]
    lines = {"data": _data, "header": _header, "command": _command}.get(record["type"], _config)(record)
    return "\n  ".join(["  ".join(filter(None, head)), *lines])


def number(value: float | None, form: str) -> str:
    return "absent" if value is None else format(value, form)


def _data(record: Record) -> Iterator[str]:
    for station in record["stations"]:
        yield (
            f"{printable(station['name']):16}  {number(station['frequency_hz'], '.4f')} Hz  "
            f"{number(station['rocof_hz_s'], '+.3f')} Hz/s  "
            f"STAT 0x{station['stat']:04x} ({', '.join(stat_words(station['stat'])) or 'good'})"
        )
        for phasor in station["phasors"]:
            magnitude, angle = number(phasor["magnitude"], ".3f"), number(phasor["angle_deg"], ".3f")
            yield f"  {printable(phasor['name']):16} {magnitude:>12} at {angle:>8} deg"
        if station["analogs"]:
            yield "  analogs  " + " ".join(number(value, ".7g") for value in station["analogs"])
        if station["digitals"]:
            yield "  digitals " + " ".join(f"0x{word:04x}" for word in station["digitals"])


def _header(record: Record) -> Iterator[str]:
    yield from map(printable, record["text"].splitlines() or ["(empty)"])


def _command(record: Record) -> Iterator[str]:
    yield f"{record['command'].replace('_', ' ')} ({record['code']}) {record['extended']}".rstrip()


def _config(record: Record) -> Iterator[str]:
    yield f"{record['rate_hz']:g} frames/s, TIME_BASE {record['time_base']}, {len(record['stations'])} station(s)"
    for station in record["stations"]:
        form = ("float" if station["float_phasors"] else "integer") + (" polar" if station["polar"] else " rectangular")
        yield (
            f"{printable(station['name']):16}  IDCODE {station['idcode']}, {station['nominal_hz']} Hz, {form}, "
            f"CFGCNT {station['config_count']}"
            + (f", class {printable(station['service_class'])}" if station["service_class"] else "")
        )
        for phasor in station["phasors"]:
            kind = "current" if phasor["is_current"] else "voltage"
            component = f" ({phasor['component']})" if phasor["component"] else ""
            scale = "" if station["float_phasors"] else f", {phasor['scale']:g} a count"
            yield f"  {printable(phasor['name']):16}  {kind}{component}{scale}"
        for analog in station["analogs"]:
            yield f"  {printable(analog['name']):16}  analog"
        for word in station["digitals"]:
            yield "  digitals: " + ", ".join(printable(name) for name in word["names"] if name)
