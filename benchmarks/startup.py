"""How long the operator's commands take, beside a Python that does nothing, and how long a first demo takes.

A stand-in for the gateway answers the commands.
"""

import asyncio
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.harness.gateway import beside
from wadc.gateway.messages.status import Status
from wadc.gateway.serve.operator.console import serve
from wadc.gateway.serve.web.document import status_json
from wadc.gateway.state.layout import StatePaths

WADC = str(Path(sys.executable).with_name("wadc"))
SITE = Path(__file__).parents[1] / "deploy" / "sites" / "control.toml"
ONE_MODEL = "import gc; gc.disable(); import pydantic; pydantic.create_model('One', key=int); gc.freeze()"


def seconds(*command, runs=9, env=None) -> float:
    times_s = []
    for _ in range(runs):
        began_s = time.perf_counter()
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL, env=env)
        times_s.append(time.perf_counter() - began_s)
    return statistics.median(times_s)


def answer(socket):
    async def handle(request):
        return status_json(Status(time.time(), time.time(), "control", "disarmed"))

    asyncio.run(serve(socket, handle))


def first_demo_s():
    """To its result, with an empty cache of compiled code and then with a full one."""
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache}
        return [seconds(WADC, "demo", "--seconds", "0", runs=1, env=environment) for _ in range(2)]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, beside(answer, socket := StatePaths(Path(folder)).socket):
        (site := Path(folder, "site.toml")).write_text(SITE.read_text().replace("/var/lib/wadc", folder))
        while not socket.exists():
            time.sleep(0.1)
        floor_s = seconds(sys.executable, "-c", "pass")
        for arguments in (["--help"], ["check", site], ["status", site], ["disarm", site]):
            took_s = seconds(WADC, *arguments)
            floor = f"bare Python: {floor_s:.3f} s | {took_s / floor_s:.0f}"
            target = "under 0.5 s" if arguments == ["--help"] else "within 10 times"
            print(f"| `wadc {arguments[0]}` | {took_s:.2f} s | {floor} | {target} |")
        took_s = seconds(sys.executable, "-c", ONE_MODEL)
        print(f"| pydantic alone, with a model of one key | {took_s:.2f} s | bare Python | {took_s / floor_s:.0f} | |")
    first_s, again_s = first_demo_s()
    beside_it = f"a second one: {again_s:.0f} s | {first_s / again_s:.1f}"
    print(f"| a first `wadc demo`, with nothing compiled | {first_s:.0f} s | {beside_it} | 30 s |")
