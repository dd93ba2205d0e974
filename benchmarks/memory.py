"""The memory of all of a gateway's processes, with 16 PMUs, the loop closed and everything on. Linux only.

Resident memory counts a shared library in each process. The proportional set size (PSS) divides it among all that
have it loaded, so run this on a machine with no other Python at work. Run it twice: compiling leaves memory behind.
"""

import asyncio
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.harness.control_room import ControlRoom
from benchmarks.harness.gateway import beside, memory_mb, run_gateway
from benchmarks.harness.stopwatch import Stopwatch
from benchmarks.latency import HISTORY_S, time_instants

SECONDS = 10  # with the loop closed, so that the archive has written


async def measure():
    watch, room = Stopwatch(), ControlRoom()
    await watch.start()
    with tempfile.TemporaryDirectory() as folder:
        tables = watch.site_tables(Path(folder), False) + room.tables(watch.stations)
        with run_gateway(folder, "control", tables) as gateway, beside(room.attend) as attending:
            await time_instants(watch, SECONDS, HISTORY_S, lambda: gateway.status()["control"])
            room.require_served(gateway.status(), attending)
            used = {name: memory_mb(pid) for name, pid in gateway.processes().items()}
            gateway.process.terminate()
            await asyncio.to_thread(gateway.process.wait)
    return used


def floor_mb():
    """Of one Python that has loaded the libraries, and run one compiled function."""
    code = "import aiohttp, numba, pyarrow.parquet, scipy.linalg; numba.njit(lambda: 0)(); print(flush=True); input()"
    with subprocess.Popen([sys.executable, "-c", code], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        resident_mb = memory_mb(process.pid)[0]
        process.communicate(b"\n")
    return resident_mb


if __name__ == "__main__":
    used = asyncio.run(measure())
    for name, (resident_mb, proportional_mb) in used.items():
        print(f"{name}: {resident_mb:.0f} MB resident, {proportional_mb:.0f} MB PSS", file=sys.stderr)
    resident_mb, proportional_mb = map(sum, zip(*used.values(), strict=True))
    floor = floor_mb()
    print(
        f"| memory of all {len(used)} processes, 16 PMUs, everything on | {resident_mb:.0f} MB resident; "
        f"{proportional_mb:.0f} MB PSS | one Python with the libraries: {floor:.0f} MB resident "
        f"| {resident_mb / floor:.1f} | 505 MB resident; 320 MB PSS |"
    )
