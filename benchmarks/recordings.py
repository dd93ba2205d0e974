"""`wadc modes` on a long CSV of 100 signals at 30 frames/s, beside `pandas.read_csv` of the same file.

Times are processor seconds, the least of several runs. Ten hours need 2 GB in the temporary folder.
"""

import argparse
import json
import multiprocessing
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

RATE_HZ, TERMINALS = 30, 20
PANDAS = """
import sys, time, pandas
start = time.process_time()
pandas.read_csv(sys.argv[1], skiprows=[1, 2, 3])
print(time.process_time() - start)
"""
# What the time goes to. The rest of it is the mode meter's.
PARTS = {
    "starting Python, NumPy, SciPy and numba": """
import gc, time; gc.disable()  # as good as off in the command too
import wadc.cli.modes, wadc.recordings.job
print(time.process_time())
""",
    "reading the file": """
import sys, time, pathlib
from wadc.recordings.readers.recording import Options, open_recording
start = time.process_time()
with open_recording([pathlib.Path(sys.argv[1])], Options()):
    print(time.process_time() - start)
""",
}


class Run(NamedTuple):
    seconds: float
    peak_mb: float
    output: bytes


def write_recordings(hours_by_path: dict[Path, int]) -> None:
    """An hour of the 68-bus grid's 16 machines and of 4 second PMUs, in the test-case library's layout, repeated."""
    import numpy as np

    from wadc.emulator.grids import load_grid
    from wadc.emulator.plants import Conditions, LinearPlant

    voltage_v, current_a, frequency_hz = LinearPlant(load_grid("ieee68"), Conditions(rate_hz=RATE_HZ), 1).run(3600)
    random, columns = np.random.default_rng(1), []
    for terminal in range(TERMINALS):
        machine = terminal % voltage_v.shape[1]
        noise = (terminal != machine) * 1e-4 * random.normal(size=(2, len(voltage_v), 2)) @ np.array([1, 1j])
        volts, amperes = voltage_v[:, machine] * (1 + noise[0]), current_a[:, machine] * (1 + noise[1])
        columns += [
            frequency_hz[:, machine],
            abs(volts) / 1e3,
            np.angle(volts, True),
            abs(amperes),
            np.angle(amperes, True),
        ]
    lines = [",%.5f" * len(columns) % tuple(row) for row in np.column_stack(columns).tolist()]
    names = "".join(f",PMU{terminal + 1}" * 5 for terminal in range(TERMINALS))
    header = f"Time{names}\nT{',F,VM,VA,IM,IA' * TERMINALS}\nsec{',HZ,KV,DEG,AMP,DEG' * TERMINALS}\n0{names}\n"
    for path, hours in hours_by_path.items():
        with path.open("w") as file:
            file.write(header)
            file.writelines(f"{k / RATE_HZ:.3f}{lines[k % len(lines)]}\n" for k in range(hours * len(lines)))


def run(*arguments: str | Path) -> Run:
    with subprocess.Popen([sys.executable, *arguments], stdout=subprocess.PIPE) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{arguments} failed")
    return Run(usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024, output)


def modes(path: Path) -> Run:
    done = run("-m", "wadc", "modes", path, "--json")
    if not all(window["modes"] for window in json.loads(done.output)["trend"]):
        sys.exit(f"{path}: a window has no modes, so its time means nothing")
    return done


def row(work: str, measured: str, beside: str, ratio: float, target: str) -> None:
    print(f"| {work} | {measured} | {beside} | {ratio:.2f} | {target} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hours", type=int, default=10, help="of the long file; 1 leaves it out")
    parser.add_argument("--runs", type=int, default=2)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        hour, long = Path(folder, "1.csv"), Path(folder, f"{options.hours}.csv")
        # In a process of its own: a child's peak memory starts from its parent's.
        writer = multiprocessing.Process(target=write_recordings, args=({hour: 1, long: options.hours},))
        writer.start()
        writer.join()
        peers = [run("-c", PANDAS, hour) for _ in range(options.runs)]
        ours = min(modes(hour) for _ in range(options.runs))
        call_s, peer = min(float(peer.output) for peer in peers), min(peers)
        work = f"`wadc modes`, 1 h of 100 signals ({hour.stat().st_size / 1e6:.0f} MB)"
        took = f"{ours.seconds:.1f} s"
        row(work, took, f"`pandas.read_csv`, the call alone: {call_s:.2f} s", ours.seconds / call_s, "within 3")
        row("the same", took, f"a script that only calls it: {peer.seconds:.2f} s", ours.seconds / peer.seconds, "")
        for part, script in PARTS.items():
            part_s = min(float(run("-c", script, hour).output) for _ in range(options.runs))
            row(f"of that, {part}", f"{part_s:.2f} s", "the call of `pandas.read_csv`", part_s / call_s, "")
        if options.hours > 1:
            large, work = modes(long), f"`wadc modes`, {options.hours} h"
            row(
                work, f"{large.seconds:.1f} s", f"1 h: {took}", large.seconds / ours.seconds, f"at most {options.hours}"
            )
            beside = f"1 h: {ours.peak_mb:.0f} MB"
            row(f"{work}, peak memory", f"{large.peak_mb:.0f} MB", beside, large.peak_mb / ours.peak_mb, "bounded")


if __name__ == "__main__":
    main()
