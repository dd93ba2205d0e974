"""`wadc modes` on a folder of ten-minute files, over a span and over ten times that span.

Memory is the peak of the largest process, whether a worker or the one that joins their results.
"""

import argparse
import json
import multiprocessing
import os
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.recordings import row, run

RATE_HZ, FILE_S, START_S = 30, 600, 1_700_002_800


def write_folders(hours_by_folder: dict[Path, int]) -> None:
    """An hour of the 68-bus grid's 16 frequencies, repeated."""
    from wadc.emulator.grids import load_grid
    from wadc.emulator.plants import Conditions, LinearPlant

    *_, frequency_hz = LinearPlant(load_grid("ieee68"), Conditions(rate_hz=RATE_HZ), 1).run(3600)
    lines = [",%.5f" * len(values) % tuple(values) for values in frequency_hz.tolist()]
    header = "Time" + "".join(f",G{k + 1} Frequency" for k in range(frequency_hz.shape[1])) + "\n"
    for folder, hours in hours_by_folder.items():
        folder.mkdir()
        for first in range(0, hours * len(lines), FILE_S * RATE_HZ):
            rows = range(first, first + FILE_S * RATE_HZ)
            text = "".join(f"{START_S + k / RATE_HZ:.3f}{lines[k % len(lines)]}\n" for k in rows)
            (folder / f"{first}.csv").write_text(header + text)


def scan(folder: Path, hours: int, *options: str) -> tuple[float, float]:
    """Seconds by the wall clock, and megabytes."""
    began_s = time.monotonic()
    done = run("-m", "wadc", "modes", folder, "--json", *options)
    trend = json.loads(done.output)["trend"]
    if len(trend) != hours * 6 or not all(window["modes"] for window in trend):
        sys.exit(f"{folder}: a window is missing or has no modes, so the figures mean nothing")
    return time.monotonic() - began_s, done.peak_mb


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hours", type=int, default=2, help="of the shorter span")
    hours = parser.parse_args().hours
    with tempfile.TemporaryDirectory() as folder:
        os.environ["XDG_CACHE_HOME"] = folder
        short, long = Path(folder, "short"), Path(folder, "long")
        # In a process of its own: a child's peak memory starts from its parent's.
        writer = multiprocessing.Process(target=write_folders, args=({short: hours, long: 10 * hours},))
        writer.start()
        writer.join()
        (_, short_mb), (long_s, long_mb) = scan(short, hours), scan(long, 10 * hours)
        alone_s, _ = scan(long, 10 * hours, "--jobs", "1")
    work = f"`wadc modes` on a folder, {10 * hours} h of 16 signals"
    row(f"{work}, peak memory", f"{long_mb:.0f} MB", f"{hours} h: {short_mb:.0f} MB", long_mb / short_mb, "within 1.2")
    row(f"{work}, on all cores", f"{long_s:.1f} s", f"on one: {alone_s:.1f} s", long_s / alone_s, "")


if __name__ == "__main__":
    main()
