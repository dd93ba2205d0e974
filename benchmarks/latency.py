"""Frame in to setpoint out, timed from another process: a bare relay, a generator site and a field site, in turn.

16 PMUs at 60 frames/s and 4 actuators, while the gateway estimates, records, archives, serves a stream to one client,
and is polled by SCADA and scraped each second.
An instant whose setpoints are not all there by the next frame counts as infinitely late.
"""

import argparse
import asyncio
import math
import sys
import tempfile
import time
from contextlib import nullcontext
from pathlib import Path

import numpy as np

from benchmarks.harness.bulk import bulk_sender, losses
from benchmarks.harness.control_room import ControlRoom
from benchmarks.harness.gateway import beside, run_gateway
from benchmarks.harness.relay import relay
from benchmarks.harness.stopwatch import RATE_HZ, Stopwatch

HISTORY_S, SETTLE_S, PATIENCE_S = 300, 4, 240
SITES = ("generator", "field")


async def time_instants(watch, seconds, history_s, explain):
    """Returns p50 and p99 in milliseconds, from when the loop has been closed for a while."""
    deadline_s, latencies_s = time.monotonic() + PATIENCE_S, []
    while not watch.is_heard and time.monotonic() < deadline_s:  # noqa: ASYNC110
        await asyncio.sleep(0.05)
    async for latency_s in watch.instants(history_s):
        if latencies_s or math.isfinite(latency_s):
            latencies_s.append(latency_s)
        elif time.monotonic() > deadline_s:
            sys.exit(f"the loop did not close: {explain()}")
        if len(latencies_s) >= (SETTLE_S + seconds) * RATE_HZ:
            break
    return 1000 * np.percentile(latencies_s[SETTLE_S * RATE_HZ :], [50, 99], method="higher")


async def time_relay(seconds):
    watch = Stopwatch()
    await watch.start()
    with beside(relay, watch.pmu_ports, watch.actuator_ports, watch.frame_bytes):
        return await time_instants(watch, seconds, 0, lambda: "the relay is silent")


async def time_gateway(seconds, is_field=False, stations=0):
    watch, room, lost = Stopwatch(), ControlRoom(), {}
    await watch.start()
    sender = bulk_sender(4, stations // 4) if stations else nullcontext()
    with tempfile.TemporaryDirectory() as folder, sender as bulk:
        tables = watch.site_tables(Path(folder), is_field) + room.tables(watch.stations) + (bulk.tables if bulk else [])
        with run_gateway(folder, "control", tables) as gateway, beside(room.attend) as attending:
            percentiles_ms = await time_instants(watch, seconds, HISTORY_S, lambda: gateway.status()["control"])
            gateway.require_alive()
            room.require_served(gateway.status(), attending)
            if bulk:
                sent = bulk.stop()
                await asyncio.sleep(2)
                lost = losses(gateway.status(), sent)
            gateway.process.terminate()
            await asyncio.to_thread(gateway.process.wait)  # the actuators must be there to acknowledge its zero
    return percentiles_ms, lost


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=15, help="timed, in each run")
    parser.add_argument("--runs", type=int, default=5, help="of the relay and of each site, in turn")
    parser.add_argument("--sites", nargs="+", choices=SITES, default=SITES)
    parser.add_argument("--stations", type=int, default=2000, help="of bulk monitoring; 0 leaves that run out")
    options = parser.parse_args()
    runs_ms = {name: [] for name in ("relay", *options.sites)}
    for _ in range(options.runs):
        runs_ms["relay"].append(asyncio.run(time_relay(options.seconds)))
        for name in options.sites:
            runs_ms[name].append(asyncio.run(time_gateway(options.seconds, name == "field"))[0])
        latest = (f"{name} {runs[-1][0]:.2f} and {runs[-1][1]:.2f}" for name, runs in runs_ms.items())
        print(f"p50 and p99 in ms: {', '.join(latest)}", file=sys.stderr)
    medians_ms = {name: np.median(runs, axis=0) for name, runs in runs_ms.items()}
    for name in options.sites:
        for k, (percentile, target) in enumerate((("p50", 2), ("p99", 3))):
            ours, floor, spread = medians_ms[name][k], medians_ms["relay"][k], [run[k] for run in runs_ms[name]]
            print(
                f"| frame in to setpoint out, a {name} site with everything on, {percentile}, median of {options.runs} "
                f"| {ours:.2f} ms ({min(spread):.2f} to {max(spread):.2f}) | a bare relay: {floor:.2f} ms "
                f"| {ours / floor:.1f} | within {target} times |"
            )
    if options.stations and "generator" in options.sites:
        (p50, p99), lost = asyncio.run(time_gateway(options.seconds, stations=options.stations))
        alone = medians_ms["generator"][1]
        print(
            f"| the generator site's p99, with {options.stations:,} stations monitored and archived beside it "
            f"| {p99:.2f} ms (p50 {p50:.2f} ms); lost {lost or 'nothing'} "
            f"| alone: {alone:.2f} ms | {p99 / alone:.1f} | within 3 times |"
        )


if __name__ == "__main__":
    main()
