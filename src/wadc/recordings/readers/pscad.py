"""PSCAD's output: NAME.inf names the channels, and NAME_01.out, NAME_02.out and so on hold ten each, after the time."""

import io
import re
from collections import Counter
from dataclasses import replace
from pathlib import Path

from wadc.recordings.readers.header import named_header
from wadc.recordings.readers.reading import Reading, Series
from wadc.recordings.readers.series import series_of
from wadc.recordings.readers.text import text_table
from wadc.recordings.readers.unpack import Lines, companion, open_bytes
from wadc.support.errors import BadInput

CHANNEL = re.compile(r'^\s*PGB\(\d+\).*?Desc="([^"]*)".*?Group="([^"]*)".*?Units="([^"]*)"', re.M)
OUT_NAME = re.compile(r"(.+)_\d\d+\.out(\.gz)?", re.I)
PER_FILE = 10


def inf_beside(path: Path) -> Path | None:
    name = OUT_NAME.fullmatch(path.name)
    return companion(path.with_name(f"{name[1]}.out"), ".inf") if name else None


def read_pscad(path: Path, file: io.BufferedReader, reading: Reading) -> list[Series]:
    channels = CHANNEL.findall(Lines(path, file, reading).whole())
    repeats = Counter(name for name, _, _ in channels)
    names = [f"{group} {name}" if repeats[name] > 1 else name for name, group, _ in channels]
    headings = [f"{name} ({unit})" if unit else name for name, (*_, unit) in zip(names, channels, strict=True)]
    found = []
    for number, first in enumerate(range(0, len(channels), PER_FILE), 1):
        stem = f"{path.stem}_{number:02}"
        if not (out := companion(path.with_name(f"{stem}.inf"), ".out")):
            raise BadInput(f"{path}: it names {len(channels)} channels, but {stem}.out is not beside it")
        header = named_header("PSCAD", ["Time", *headings[first : first + PER_FILE]], (), [])
        with open_bytes(out, reading) as samples:
            table = text_table(out, samples, reading, header)
            if not table.header.sample:
                raise BadInput(f"{out}: the file is empty")
            found += series_of(replace(table, title=""), reading)
    return found
