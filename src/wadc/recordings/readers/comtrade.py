"""Reads a recording from COMTRADE: a CFG and its DAT, or the two in one CFF."""

import math
import re
from collections.abc import Iterator
from io import BufferedReader, BytesIO
from pathlib import Path

import numpy as np

from wadc.recordings.readers import zones
from wadc.recordings.readers.column import Column, PhasorPart, Quantity
from wadc.recordings.readers.comtrade_cfg import Cfg, read_cfg
from wadc.recordings.readers.header import Header
from wadc.recordings.readers.numbers import Numbers
from wadc.recordings.readers.reading import Reading, Series, Spool
from wadc.recordings.readers.table import Wanted
from wadc.recordings.readers.text import text_table
from wadc.recordings.readers.unpack import CHUNK_BYTES, Lines, companion, open_bytes
from wadc.support.errors import BadInput

SECTION = re.compile(rb"^(?:\xef\xbb\xbf)?--- *file type: *([a-z]+)[^\r\n]*---[ \t]*\r?\n", re.I | re.M)
MAX_CFG_BYTES = 32 << 20
NO_TICKS, MAX_COUNT = 0xFFFFFFFF, 1e14
ABSENT_SAMPLES = {"<i2": -(2**15), "<i4": -(2**31)}
OPEN_COUNT = 2**31 - 1  # from here on, a count stands for "not known when the CFG was written"
ERROR_BITS = (12, 13, 14, 15)  # of STAT: all that is needed of it

Samples = tuple[np.ndarray, np.ndarray, np.ndarray]  # [rows, (number, ticks)], [rows, analogs], [rows, STAT words]


def read_pair(path: Path, file: BufferedReader, reading: Reading) -> list[Series]:
    cfg = _cfg(path, file.read(MAX_CFG_BYTES), reading)
    if not (dat := companion(path, ".dat")):
        raise BadInput(f"{path}: this is a COMTRADE configuration, but no .dat file of the same name is beside it")
    with open_bytes(dat, reading) as samples:
        return _read_dat(dat, cfg, samples, reading)


def read_single(path: Path, file: BufferedReader, reading: Reading) -> list[Series]:
    text, name = bytearray(), b""
    while line := file.readline(MAX_CFG_BYTES - len(text)):
        if section := SECTION.match(line):
            name = section[1].upper()
        elif name == b"CFG":
            text += line
        if name == b"DAT" and text:
            return _read_dat(path, _cfg(path, bytes(text), reading), file, reading)
    raise BadInput(f"{path}: this COMTRADE file lacks its CFG or its DAT section")


def _cfg(path: Path, raw: bytes, reading: Reading) -> Cfg:
    if len(raw) >= MAX_CFG_BYTES:
        raise BadInput(f"{path}: its configuration is longer than {MAX_CFG_BYTES >> 20} MB, which is the limit")
    return read_cfg(path, Lines(path, BytesIO(raw), reading).whole().split("\n"))


@np.errstate(over="ignore")  # 1e308 and its like are blanked later
def _read_dat(path: Path, cfg: Cfg, file: BufferedReader, reading: Reading) -> list[Series]:
    channels = [analog.channel for analog in cfg.analogs] + list(cfg.stat_words.values())
    chosen = reading.choose(path, channels)
    gains, offsets = np.array([(analog.gain, analog.offset) for analog in cfg.analogs]).reshape(-1, 2).T
    spool, counters = Spool(path, reading.scratch, len(chosen)), []
    for counted, analogs, words in (_binary if cfg.sample_type else _text)(path, cfg, file, reading):
        spool.append(np.hstack([analogs * gains + offsets, words])[:, chosen])
        counters.append(counted)
    if not len(spool):
        raise BadInput(f"{path}: it has no samples")
    counts = np.concatenate(counters)
    numbers, ticks = np.where(np.abs(counts) < MAX_COUNT, counts, np.nan).T
    if len(numbers) > 1 and np.mean(np.diff(numbers) == 1) < 0.5:
        raise BadInput(f"{path}: its samples are not numbered in order, so it does not fit its configuration")
    if len(spool) < (promised := cfg.rates[-1][1]) < OPEN_COUNT:
        reading.cut_short(path, f"it has {len(spool):,} of the {promised:,} samples that its CFG promises")
    dated = not math.isnan(cfg.start_s)
    start_s = zones.of_file(path, np.array([cfg.start_s]), cfg.zone, reading)[0] if dated else 0.0
    known = np.isfinite(ticks)
    ticks[known] = np.unwrap(ticks[known], period=2**32)  # 32 bits of microseconds wrap after 71 minutes
    format, channels, found, due_s = f"COMTRADE {cfg.revision}", [channels[k] for k in chosen], [], 0.0
    parts = np.split(np.arange(len(spool)), [last for _, last in cfg.rates[:-1]])
    for rows, (rate_hz, _) in zip(parts, cfg.rates, strict=True):
        if len(rows) > 1 or len(parts) == 1:
            time_s = _elapsed_s(path, rate_hz, due_s, numbers[rows], ticks[rows] * cfg.tick_s, reading) + start_s
            found.append(Series(path, format, channels, spool, rows, time_s, dated, cfg.nominal_hz, None, cfg.exported))
        due_s += len(rows) / (rate_hz or math.inf)
    return found


def _elapsed_s(
    path: Path, rate_hz: float | None, due_s: float, numbers: np.ndarray, ticks_s: np.ndarray, reading: Reading
) -> np.ndarray:
    """By the timestamps, which win over the stated rate and show gaps that the sample numbers may hide."""
    known = np.isfinite(ticks_s) & np.isfinite(numbers)
    stamped_s = ticks_s[known]
    step_s = float(np.median(np.diff(stamped_s))) if len(stamped_s) > 1 else 0.0
    if step_s > 0:
        if rate_hz and abs(step_s * rate_hz - 1) > 0.15:
            reading.note(
                path, f"its CFG states {rate_hz:g} samples/s, but its timestamps show {1 / step_s:.4g}. They were used."
            )
        before = np.maximum(np.cumsum(known) - 1, 0)
        return stamped_s[before] + (numbers - numbers[known][before]) * step_s
    if rate_hz is None:
        raise BadInput(f"{path}: it has no timestamps, and its configuration states no sample rate")
    return due_s + (numbers - np.fmin.reduce(numbers)) / rate_hz


def _binary(path: Path, cfg: Cfg, file: BufferedReader, reading: Reading) -> Iterator[Samples]:
    words = math.ceil(cfg.digital_count / 16)
    record = np.dtype(
        [("counters", "<u4", (2,)), ("analogs", cfg.sample_type, (len(cfg.analogs),)), ("words", "<u2", (words,))]
    )
    # Some writers use all 16 bits for a magnitude, which cannot be negative.
    unsigned = [
        k for k, a in enumerate(cfg.analogs) if a.channel.part is PhasorPart.MAGNITUDE and a.gain > 0 and not a.offset
    ]
    rest = b""
    while chunk := file.read(CHUNK_BYTES):
        rest += chunk
        records = np.frombuffer(rest, record, len(rest) // record.itemsize)
        rest = rest[records.nbytes :]
        with np.errstate(invalid="ignore"):  # signalling NaNs
            analogs = records["analogs"].astype(float)
        analogs[analogs == ABSENT_SAMPLES.get(cfg.sample_type, np.inf)] = np.nan
        if cfg.sample_type == "<i2":
            analogs[:, unsigned] %= 2**16
        counters = np.where(records["counters"] == NO_TICKS, np.nan, records["counters"])
        yield counters, analogs, records["words"][:, list(cfg.stat_words)]
    if rest.strip(b"\x1a\r\n\0"):
        reading.cut_short(path, "it ends in the middle of a sample")


def _text(path: Path, cfg: Cfg, file: BufferedReader, reading: Reading) -> Iterator[Samples]:
    channels = [
        Column("sample", Quantity.LABEL),
        Column("timestamp", Quantity.LABEL),
        *(a.channel for a in cfg.analogs),
    ]
    first_digital = len(channels)
    channels += [Column(f"digital {number + 1}", Quantity.LABEL) for number in range(cfg.digital_count)]
    bits = [first_digital + 16 * word + bit for word in cfg.stat_words for bit in ERROR_BITS]
    blank = [""] * len(channels)
    header = Header("COMTRADE", [channel.name for channel in channels], blank, blank, channels, [], [])
    table = text_table(path, file, reading, header)
    columns = [*range(first_digital), *bits]
    numbers, count = Numbers(table, columns, reading), 0
    absent = 999999 if cfg.revision == 1991 else 99999
    for values in map(numbers.of, table.blocks(Wanted(columns, [], numbers.decimal))):
        count += len(values)
        analogs = np.where(values[:, 2:first_digital] == absent, np.nan, values[:, 2:first_digital])
        flags = values[:, first_digital:].reshape(len(values), len(cfg.stat_words), len(ERROR_BITS)) > 0
        yield values[:, :2], analogs, flags @ (1 << np.array(ERROR_BITS))
    numbers.report(count)
