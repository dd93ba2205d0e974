"""The commands and Python calls that read files, on a small and a large input, each beside a script that only reads it.

Times are processor seconds of a whole process, the least of several runs.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import dpkt
import numpy as np
from dpkt.ethernet import Ethernet
from dpkt.ip import IP

from benchmarks.harness.gateway import source_tables
from wadc.c37118 import Config, Layout, Phasor, Station, encode_config

RATE_HZ, START_S = 30, 1_700_000_000
SIZES = {"small": (60, 100, 1), "large": (3600, 100_000, 2000)}  # seconds recorded, journal entries, sources
DPKT = "import dpkt\nfor _, packet in dpkt.pcap.Reader(open('pmu.pcap', 'rb')): dpkt.ethernet.Ethernet(packet)"
PANDAS = "import pandas; pandas.read_csv('grid.csv', skiprows=[1, 2, 3])"
JSON = "import json; [json.loads(line) for line in open('state/journal/000001.jsonl')]"
TOML = "import tomllib; tomllib.load(open('site.toml', 'rb'))"
# The work, and the name and the script of its floor.
JOBS = [
    ("wadc decode pmu.pcap --summary", "dpkt", DPKT),
    ("wadc modes pmu.pcap", "dpkt", DPKT),
    ("wadc modes grid.csv", "pandas", PANDAS),
    ("wadc.read('grid.csv').to_frame()", "pandas", PANDAS),
    ("wadc.analyse(wadc.read('grid.csv'))", "pandas", PANDAS),
    ("wadc events site.toml --journal --last 5", "json", JSON),
    ("wadc check site.toml", "tomllib", TOML),
]


def write_capture(path, seconds):
    """One PMU over TCP, a frame to a packet."""
    layout = Layout(Config(1, data_rate=RATE_HZ, stations=[Station("S", 1, [Phasor("V")])]))
    rows = np.random.default_rng(1).normal([0, 1e5, 0, 60, 0], [0, 10, 1e-3, 1e-3, 1e-3], (seconds * RATE_HZ, 5))
    frames = [*encode_config(layout.config), *(layout.encode(START_S + k / RATE_HZ, row) for k, row in enumerate(rows))]
    with path.open("wb") as file:
        writer, sequence = dpkt.pcap.Writer(file), 0
        for frame in frames:
            segment = dpkt.tcp.TCP(sport=4712, dport=50000, seq=sequence, flags=dpkt.tcp.TH_ACK, data=frame)
            writer.writepkt(Ethernet(data=IP(p=dpkt.ip.IP_PROTO_TCP, data=segment)), START_S)
            sequence += len(frame)


def write_inputs(folder, seconds, entries, sources):
    write_capture(folder / "pmu.pcap", seconds)
    processor_s(folder, f"wadc emulate two-area --record grid.csv --seconds {seconds}")
    (folder / "site.toml").write_text("\n".join(source_tables("pmu", {k + 1: 4712 + k for k in range(sources)})))
    (journal := folder / "state" / "journal").mkdir(parents=True)
    lines = (json.dumps({"v": 1, "time_s": START_S + k, "kind": "state", "text": "active"}) for k in range(entries))
    (journal / "000001.jsonl").write_text("\n".join(lines))


def processor_s(folder, work):
    """Of a `wadc` command, or of Python code."""
    code = f"import wadc; {work}" if work.startswith("wadc.") else work
    arguments = ["-m", *work.split()] if work.startswith("wadc ") else ["-c", code]
    with subprocess.Popen([sys.executable, *arguments], cwd=folder, stdout=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{work} failed")
    return usage.ru_utime + usage.ru_stime


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=2)
    runs = range(parser.parse_args().runs)
    for size, counts in SIZES.items():
        with tempfile.TemporaryDirectory() as folder:
            write_inputs(Path(folder), *counts)
            floors_s = {script: min(processor_s(folder, script) for _ in runs) for script in {job[2] for job in JOBS}}
            for work, peer, script in JOBS:
                ours_s, floor_s = min(processor_s(folder, work) for _ in runs), floors_s[script]
                print(f"| `{work}`, {size} | {ours_s:.2f} s | {peer}: {floor_s:.2f} s | {ours_s / floor_s:.1f} | |")


if __name__ == "__main__":
    main()
