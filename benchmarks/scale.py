"""A real gateway monitoring 2,000 stations through four PDC streams, then 300 PMUs on a connection each.

The window of the estimator fills in 300 s: for its full memory and work, give --seconds 330.
"""

import argparse
import sys
import tempfile
import time

from benchmarks.harness.bulk import RATE_HZ, bulk_sender, losses
from benchmarks.harness.gateway import beside, processor_s, run_gateway
from benchmarks.harness.relay import bare_reader

SETTLE_S, DRAIN_S = 10, 2.5
FLEETS = {
    "pdc": (4, 500, "2,000 stations through 4 PDC streams", "none lost, half a core, 1 GB"),
    "pmu": (300, 1, "300 PMUs, each on its own TCP connection", "none lost, within 2 times"),
}


def cores_used(bulk, pid, require_alive, seconds):
    while not bulk.is_flowing():
        require_alive()
        time.sleep(0.1)
    time.sleep(SETTLE_S)
    before_s = processor_s(pid)
    time.sleep(seconds)
    return (processor_s(pid) - before_s) / seconds


def floor(streams, stations_each, seconds):
    with bulk_sender(streams, stations_each) as bulk, beside(bare_reader, bulk.ports) as reader:
        cores = cores_used(bulk, reader.pid, lambda: reader.is_alive() or sys.exit("the reader has ended"), seconds)
        bulk.stop()
    return cores


def measure(streams, stations_each, work, target, seconds):
    bare = floor(streams, stations_each, seconds) if stations_each == 1 else None
    with (
        tempfile.TemporaryDirectory() as folder,
        bulk_sender(streams, stations_each) as bulk,
        run_gateway(folder, "monitor", bulk.tables) as gateway,
    ):
        cores = cores_used(bulk, gateway.process.pid, gateway.require_alive, seconds)
        sent = bulk.stop()
        time.sleep(DRAIN_S)
        status, memory_mb = gateway.status(), gateway.peak_memory_mb()
    lost, signals = losses(status, sent), status["estimate"]["signals"]
    beside_it = f"{sent:,} frames sent | {1 - sum(lost.values()) / sent:.4f}"
    if bare:
        beside_it = f"a bare reader of the same sockets: {bare:.2f} of a core | {cores / bare:.2f}"
    print(
        f"| {work}, at {RATE_HZ} frames/s for {seconds:g} s "
        f"| lost {lost or 'none'}; {signals:,} signals; frame path {cores:.2f} of a core; {memory_mb:.0f} MB "
        f"| {beside_it} | {target} |"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=20, help="of each run")
    parser.add_argument("--only", choices=FLEETS)
    options = parser.parse_args()
    for name in [options.only] if options.only else FLEETS:
        measure(*FLEETS[name], options.seconds)


if __name__ == "__main__":
    main()
