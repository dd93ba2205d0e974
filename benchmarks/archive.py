"""A real gateway archiving 2,000 stations, and `wadc export` on a day's archive. It needs 1.2 GB of temporary space."""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq

from benchmarks.harness.bulk import RATE_HZ, bulk_sender, losses
from benchmarks.harness.gateway import run_gateway, table
from wadc.c37118 import Config, Phasor, Station
from wadc.gateway.archive.folders import DAY_S, HOUR_S
from wadc.gateway.archive.merger import Merger
from wadc.gateway.archive.parquet import ArchiveSeries
from wadc.gateway.archive.store import Store
from wadc.gateway.archive.tables import FREQUENCY, PHASORS
from wadc.site.archive import Archive
from wadc.support.text import utc

STREAMS, STATIONS_EACH, DRAIN_S = 4, 500, 2.5
MIDNIGHT_S, SPAN_S, CHOSEN, BATCH_S = 1_768_435_200, 600, 10, 5
DUCKDB = """
import duckdb, sys
folder, first, end, target, *names = sys.argv[1:]
for table in ("phasors", "frequency"):
    where = f"time >= '{first}' and time < '{end}' and station in {tuple(names)}"
    duckdb.execute(f"copy (select * from '{folder}/{table}/**/*.parquet' where {where}) to '{target}.{table}.csv'")
"""


def size_bytes(folder):
    return sum(path.stat().st_blocks * 512 for path in folder.rglob("*"))


def archive_live(seconds):
    with tempfile.TemporaryDirectory() as folder, bulk_sender(STREAMS, STATIONS_EACH) as bulk:
        with run_gateway(folder, "monitor", [table("[archive]"), *bulk.tables]) as gateway:
            while not bulk.is_flowing():
                gateway.require_alive()
                time.sleep(0.1)
            before_s = gateway.processor_s("archive")
            time.sleep(seconds)
            cores = (gateway.processor_s("archive") - before_s) / seconds
            sent = bulk.stop()
            time.sleep(DRAIN_S)
            lost = losses(gateway.status(), sent)
        archive = Path(folder, "archive")
        rows = sum(pq.read_metadata(path).num_rows for path in archive.glob("phasors/**/*.parquet"))
        stored_bytes, began_s = size_bytes(archive), time.process_time()
        (store := Store(Archive(dir=archive, max_disk_mb=1e6))).open()
        Merger(store, 0).merge_due(time.time() + 2 * DAY_S)
        merging, merged_bytes = (time.process_time() - began_s) * STREAMS * RATE_HZ / sent, size_bytes(archive)
    wire_bytes = sent * Config(stations=[Station("", 1, [Phasor("")] * 2)] * STATIONS_EACH).frame_bytes
    phasors = 2 * STATIONS_EACH * sent
    print(
        f"| archive {STREAMS * STATIONS_EACH:,} stations at {RATE_HZ} frames/s for {seconds:g} s "
        f"| {rows:,} phasors in the files; lost {lost or 'none'}; {cores:.2f} of a core, and {merging:.2f} to merge "
        f"| {phasors:,} sent | {rows / phasors:.4f} | none lost |\n"
        f"| the same, on the disk | {stored_bytes / 1e6:.1f} MB; {merged_bytes / 1e6:.1f} MB once merged "
        f"| on the wire: {wire_bytes / 1e6:.1f} MB | {stored_bytes / wire_bytes:.2f} | fewer bytes |"
    )
    if rows != phasors:
        sys.exit(f"{phasors - rows:,} phasors are missing from the archive")


def fill(store, first_s, seconds, stations, rate_hz):
    """One batch, of noise."""
    random, count = np.random.default_rng(first_s), seconds * rate_hz
    time_us = first_s * 1_000_000 + np.rint(np.arange(count) * 1e6 / rate_hz).astype(np.int64)
    good, rows = np.zeros(count, np.int32), {FREQUENCY: [], PHASORS: []}
    for number in range(stations):
        who, noise = (f"BUS {number}", number, "pdc"), 1e-3 * random.standard_normal((6, count), np.float32)
        rows[FREQUENCY].append(ArchiveSeries((*who, 60, rate_hz), time_us, (good, good, 60 + noise[0], noise[1])))
        rows[PHASORS].append(
            ArchiveSeries((*who, "V1", "V", ""), time_us, (good, 132_790 * (1 + noise[2]), 1 + noise[3]))
        )
        rows[PHASORS].append(
            ArchiveSeries((*who, "I1", "A", ""), time_us, (good, 500 * (1 + noise[4]), 0.8 + noise[5]))
        )
    store.add(rows)


def wall_s(*command):
    """The median of three."""
    times_s = []
    for _ in range(3):
        began_s = time.perf_counter()
        subprocess.run([sys.executable, *map(str, command)], check=True, stderr=subprocess.DEVNULL)
        times_s.append(time.perf_counter() - began_s)
    return np.median(times_s)


def export_from_a_day(stations, rate_hz, crowd):
    """The day's files are hours, as a merge leaves them. Its last ten minutes are batches, as they are written."""
    with tempfile.TemporaryDirectory() as folder:
        store, target = Store(Archive(dir=Path(folder, "archive"), max_disk_mb=1e6)), Path(folder, "out.csv")
        (site := Path(folder, "site.toml")).write_text(
            table("[archive]") + table("[[source]]", name="pdc", url="tcp://127.0.0.1:4712", idcode=1)
        )
        for first_s in range(MIDNIGHT_S, MIDNIGHT_S + DAY_S, HOUR_S):
            fill(store, first_s, HOUR_S, stations, rate_hz)
        for first_s in range(MIDNIGHT_S + DAY_S, MIDNIGHT_S + DAY_S + SPAN_S, BATCH_S):
            fill(store, first_s, BATCH_S, crowd, RATE_HZ)
        for work, first_s, among, rate in (
            (f"a day's archive of {stations}", MIDNIGHT_S + DAY_S // 2 - 200, stations, rate_hz),
            (f"the newest, unmerged files of {crowd:,}", MIDNIGHT_S + DAY_S, crowd, RATE_HZ),
        ):
            names = [f"BUS {k * among // CHOSEN}" for k in range(CHOSEN)]
            span, choice = (utc(first_s), utc(first_s + SPAN_S)), [f"--station={name}" for name in names]
            ours_s = wall_s("-m", "wadc", "export", site, "--from", span[0], "--to", span[1], *choice, "--csv", target)
            if (rows := target.read_bytes().count(b"\n") - 4) != SPAN_S * rate:
                sys.exit(f"the export has {rows} rows, not {SPAN_S * rate}")
            peer_s = wall_s("-c", DUCKDB, store.folder, *span, target, *names)
            print(
                f"| `wadc export --csv`, ten minutes of {CHOSEN} stations at {rate} frames/s, from {work} "
                f"| {ours_s:.2f} s | DuckDB, copying those rows: {peer_s:.2f} s | {ours_s / peer_s:.1f} | under 2 s |"
            )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=("live", "export"))
    parser.add_argument("--seconds", type=float, default=30, help="of live archiving")
    parser.add_argument("--stations", type=int, default=16, help="in the day's archive, at 30 frames/s")
    parser.add_argument("--crowd", type=int, default=300, help="stations in the ten minutes after it, at 60 frames/s")
    options = parser.parse_args()
    if options.only != "export":
        archive_live(options.seconds)
    if options.only != "live":
        export_from_a_day(options.stations, 30, options.crowd)


if __name__ == "__main__":
    main()
