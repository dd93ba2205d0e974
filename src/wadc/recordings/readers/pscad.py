"""PSCAD's output: NAME.inf names the channels, and NAME_01.out, NAME_02.out and so on hold ten each, after the time."""

import re
from collections import Counter
from dataclasses import replace
from itertools import chain
from pathlib import Path

from wadc.recordings.readers.reading import Reading, Series
from wadc.recordings.readers.table import read_table
from wadc.recordings.readers.unpack import Lines, head_text, open_bytes, text_blocks
from wadc.support.errors import BadInput

CHANNEL = re.compile(r'^\s*PGB\(\d+\).*?Desc="([^"]*)".*?Group="([^"]*)".*?Units="([^"]*)"', re.M)
OUT_NAME = re.compile(r"(.+)_\d\d+\.out(\.gz)?", re.I)
DESCRIPTION = re.compile(r"\A(?![ \t]*[-+.\dEe]+[ \t]+[-+.\d]).*\n")  # of the project, on the first line
PER_FILE = 10


def inf_beside(path: Path) -> Path | None:
    name = OUT_NAME.fullmatch(path.name)
    return inf if name and (inf := path.with_name(f"{name[1]}.inf")).is_file() else None


def read_pscad(path: Path, lines: Lines, reading: Reading) -> list[Series]:
    channels = CHANNEL.findall("".join(lines) + lines.unended)
    repeats = Counter(name for name, _, _ in channels)
    names = [f"{group} {name}" if repeats[name] > 1 else name for name, group, _ in channels]
    headings = [f'"{name} ({unit})"' if unit else f'"{name}"' for name, (*_, unit) in zip(names, channels, strict=True)]
    found = []
    for number, first in enumerate(range(0, len(channels), PER_FILE), 1):
        out = path.with_name(f"{path.stem}_{number:02}.out")
        out = next((other for other in (out, Path(f"{out}.gz")) if other.is_file()), out)
        if not out.is_file():
            raise BadInput(f"{path}: it names {len(channels)} channels, but {out.name} is not beside it")
        with open_bytes(out, reading) as file:
            blocks = text_blocks(file, head_text(out, file.peek(), reading)[1])
            start = re.sub(
                r"\A(?![ \t]*[-+.\dEe]+[ \t]+[-+.\d]).*\n", "", next(blocks, "")
            )  # the project's description
            heading = " ".join(["Time", *headings[first : first + PER_FILE]])
            found += read_table(out, Lines(out, chain([f"{heading}\n{start}"], blocks)), reading, "")
    return [replace(series, format="PSCAD") for series in found]
