"""Frame in to setpoint out, timed from another process: a bare relay, a generator site and a field site, in turn.

16 PMUs at 60 frames/s and 4 actuators, while the gateway estimates, records, archives, serves a stream to one client,
and is polled by SCADA and scraped each second.
An instant whose setpoints are not all there by the next frame counts as infinitely late.
The "pair" is the generator site with a standby on the same host, and TLS to it, the PMUs and the actuators.
"""

import argparse
import asyncio
import math
import shutil
import sys
import tempfile
import time
from contextlib import nullcontext
from pathlib import Path

import numpy as np

from benchmarks.harness.bulk import bulk_sender, losses
from benchmarks.harness.certificate import certificate_for
from benchmarks.harness.control_room import ControlRoom
from benchmarks.harness.gateway import beside, free_address, run_gateway, table
from benchmarks.harness.relay import relay
from benchmarks.harness.stopwatch import RATE_HZ, Stopwatch
from wadc.support.tls import Keyring

HISTORY_S, SETTLE_S, PATIENCE_S = 300, 4, 240
SITES = ("generator", "field", "pair")


async def time_instants(watch, seconds, history_s, explain, clients=1):
    """Returns p50 and p99 in milliseconds, from when the loop has been closed for a while."""
    deadline_s, latencies_s = time.monotonic() + PATIENCE_S, []
    while not watch.is_heard(clients) and time.monotonic() < deadline_s:  # noqa: ASYNC110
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


async def time_pair(seconds):
    watch, room, ends = Stopwatch(), ControlRoom(), (free_address(), free_address())
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryDirectory() as second:
        await watch.start(Keyring(tls := certificate_for(folder, "127.0.0.1")).server())
        plain = watch.site_tables(Path(folder))
        shared = [each.replace("tcp://", "tls://").replace("modbus://", "modbus+tls://") for each in plain]
        shared.append(table("[tls]", **tls.model_dump(mode="json")))
        own, other = ([*shared, table("[standby]", listen=a, peer=b)] for a, b in (ends, ends[::-1]))
        shutil.copy(Path(folder, "design.json"), second)
        with run_gateway(folder, "control", own + room.tables(watch.stations)) as gateway, beside(room.attend):
            await asyncio.to_thread(gateway.wait_for, lambda status: status["pair"]["role"] == "active")
            with run_gateway(second, "control", other, gives_way=True):
                percentiles_ms = await time_instants(watch, seconds, HISTORY_S, gateway.status, clients=2)
                if (pair := gateway.status()["pair"])["role"] != "active" or not pair["peer_heard"]:
                    sys.exit(f"the pair did not keep its roles: {pair}")
            gateway.process.terminate()
            await asyncio.to_thread(gateway.process.wait)
    return percentiles_ms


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
            if name == "pair":
                runs_ms[name].append(asyncio.run(time_pair(options.seconds)))
            else:
                runs_ms[name].append(asyncio.run(time_gateway(options.seconds, name == "field"))[0])
        latest = (f"{name} {runs[-1][0]:.2f} and {runs[-1][1]:.2f}" for name, runs in runs_ms.items())
        print(f"p50 and p99 in ms: {', '.join(latest)}", file=sys.stderr)
    medians_ms = {name: np.median(runs, axis=0) for name, runs in runs_ms.items()}
    for k, percentile in enumerate(("p50", "p99") if {"pair", "generator"} <= {*options.sites} else ()):
        ours, alone = medians_ms["pair"][k], medians_ms["generator"][k]
        print(
            f"| the generator site with a standby and TLS, {percentile}, median of {options.runs} | {ours:.2f} ms "
            f"| without: {alone:.2f} ms | {ours / alone:.2f} | within 1.3 times |"
        )
    for name in (name for name in options.sites if name != "pair"):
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
