"""`wadc decode`."""

import json
import sys
from collections import Counter
from pathlib import Path
from typing import Annotated

import typer

from wadc.support.errors import BadInput, JobFailed


def decode(
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="pcap, pcapng or raw bytes, gzipped or not; - is stdin.")
    ],
    as_json: Annotated[bool, typer.Option("--json", help="One JSON object a frame.")] = False,
    summary: Annotated[bool, typer.Option("--summary", help="Only count the frames.")] = False,
    idcode: Annotated[int | None, typer.Option(min=0, max=65535, help="Only this stream.")] = None,
    config: Annotated[Path | None, typer.Option(help="A stored configuration, if the capture has none.")] = None,
) -> None:
    """Print the C37.118 frames of a capture."""
    from wadc.c37118.capture.decoder import NO_CONFIG, Decoder
    from wadc.c37118.capture.reader import FRAMES_OF_2024, read_frames
    from wadc.c37118.config_file import stored_config
    from wadc.c37118.frames import FrameError, FrameType, read_prefix
    from wadc.tools.commission.sources.listing import describe

    notes: Counter[str] = Counter()
    counts: dict[int, Counter[str]] = {}
    decoder, decoded = Decoder(notes, stored_config(config)), 0
    try:
        with open(0 if str(file) == "-" else file, "rb") as capture:
            for flow, frame in read_frames(capture, notes):
                prefix = read_prefix(frame)
                if idcode not in (None, prefix.idcode):
                    continue
                counts.setdefault(prefix.idcode, Counter())[prefix.type.name.lower()] += 1
                record = decoder.decode(flow, frame)
                decoded += record is not None and prefix.type is FrameType.DATA
                if record and not summary:
                    record |= {"flow": str(flow)} if flow else {}
                    print(json.dumps(record) if as_json else describe(record))
    except BrokenPipeError:
        raise  # as under `| head`; typer ends quietly
    except (OSError, FrameError) as error:
        _report(counts, notes, as_json, summary)
        raise BadInput(f"{file}: {getattr(error, 'strerror', None) or error}") from None
    _report(counts, notes, as_json, summary)
    if not counts and notes[FRAMES_OF_2024]:
        raise BadInput(f"{file}: it holds only {FRAMES_OF_2024}")
    if not counts:
        of_stream = "" if idcode is None else f" of IDCODE {idcode}"
        raise BadInput(f"{file}: no C37.118 frame{of_stream} in it; it should be pcap, pcapng or a stream's raw bytes")
    if not decoded and any(kinds["data"] for kinds in counts.values()):
        advice = "; give --config a file from `wadc probe --save-config`" if notes[NO_CONFIG] else ""
        raise JobFailed(f"{file}: none of its data frames could be read{advice}")


def _report(counts: dict[int, Counter[str]], notes: Counter[str], as_json: bool, summary: bool) -> None:
    for idcode, kinds in sorted(counts.items()):
        if not as_json:
            print(f"IDCODE {idcode}: " + ", ".join(f"{count} {kind}" for kind, count in kinds.most_common()))
        elif summary:
            print(json.dumps({"idcode": idcode, "frames": kinds}))
    sys.stdout.flush()
    for note, count in notes.items():
        print(f"wadc: {note}: {count}", file=sys.stderr)
