"""A real gateway takes another's output stream, archives it and passes it on, until it is killed."""

import asyncio
import json
import math
import os
import resource
import signal
import subprocess
import sys
import time
from contextlib import closing, suppress
from pathlib import Path

import numpy as np
import pytest

from tests.deploy.substation import free_address
from tests.gateway.archive.archived import frames, stream, volts
from tests.gateway.serve.web.serving import fetch
from wadc.c37118 import Command, ConfigReader, Framer, Layout, encode_command
from wadc.gateway.archive import reader
from wadc.gateway.archive.stations import list_stations, read_stations
from wadc.gateway.host.listener import listen
from wadc.gateway.intake.copies import CopySender
from wadc.gateway.serve.stream.concentrator import OutputTerms
from wadc.gateway.serve.stream.server import OutputServer, OutputUpdate
from wadc.site.output import OutputStream

PATIENCE_S = 120  # a first start compiles
LAYOUT = stream("NORTH", "SOUTH")
SITE = """
[gateway]
listen = "{page}"
[archive]
[[output]]
listen = "{output}"
idcode = 901
stations = ["SOUTH"]
own_station = "SECOND"
max_delay_s = 20
[[source]]
name = "first"
url = "tcp://127.0.0.1:{port}"
idcode = 900
"""


async def keep_feeding(output):
    sender, tick = CopySender(), math.ceil(time.time() * 30)
    output.take(OutputUpdate(tick / 30, OutputTerms(["pdc"])))
    while True:
        await asyncio.sleep(tick / 30 - time.time())
        sender.add(frames(LAYOUT, tick / 30, 1 / 30))
        output.take(OutputUpdate(tick / 30 + 0.02, copies=sender.take()))
        tick += 1


def archive_process(gateway):
    pids = Path(f"/proc/{gateway.pid}/task/{gateway.pid}/children").read_text().split()
    return next(int(pid) for pid in pids if Path(f"/proc/{pid}/cmdline").read_bytes().endswith(b"archive\0"))


async def first_good_frame(address):
    incoming, outgoing = await asyncio.open_connection(*address.split(":"))
    outgoing.write(encode_command(901, Command.SEND_CFG2) + encode_command(901, Command.DATA_ON))
    framer, layout = Framer(), None
    with closing(outgoing):
        while data := await incoming.read(4096):
            for frame in framer.feed(data):
                layout = layout or Layout(ConfigReader().read(frame))
                if len(frame) == layout.frame_bytes and (decoded := layout.decode(frame)).values[0] == 0:
                    return layout, decoded


async def put_through(gateway, page, output):
    async def status_once(holds):
        async with asyncio.timeout(PATIENCE_S):
            while gateway.poll() is None:
                with suppress(OSError, KeyError):
                    if holds(status := json.loads((await asyncio.to_thread(fetch, f"http://{page}/api/status"))[1])):
                        return status
                await asyncio.sleep(0.25)
        pytest.fail("the gateway ended")

    await status_once(lambda status: status["archive"] and status["archive"]["frames"])
    layout, passed_on = await asyncio.wait_for(first_good_frame(output), PATIENCE_S)
    assert [station.name for station in layout.config.stations] == ["SOUTH", "SECOND"]
    assert passed_on.values[1] == volts(passed_on.time_s, 1)

    # The kernel now refuses its writes in mid-file, as on a full disk.
    before = resource.prlimit(pid := archive_process(gateway), resource.RLIMIT_FSIZE, (500, resource.RLIM_INFINITY))
    failing = await status_once(lambda status: status["archive"]["lost"]["disk"])
    resource.prlimit(pid, resource.RLIMIT_FSIZE, before)
    assert "File too large" in failing["archive"]["error"] and failing["sources"][0]["connected"]
    assert "wadc_archive_failing 1.0" in (await asyncio.to_thread(fetch, f"http://{page}/metrics"))[1]
    mended = await status_once(lambda status: not status["archive"]["error"])
    journal = " ".join(entry["text"] for entry in mended["events"] if entry["kind"] == "archive")
    assert all(words in journal for words in ("cannot be written", "frames are missing", "written again"))
    await asyncio.sleep(4)  # to the end of a batch, where a kill costs most
    return mended["archive"]


@pytest.mark.skipif(sys.platform != "linux", reason="it finds and limits a process as only Linux can")
def test_a_failing_disk_costs_what_is_counted_and_a_kill_the_last_seconds(tmp_path):
    async def run():
        first = OutputServer(OutputStream(listen="127.0.0.1:1", idcode=900), lambda message: None)
        feeding, page, output = asyncio.create_task(keep_feeding(first)), free_address(), free_address()
        with closing(await listen(first.connection, "127.0.0.1", 0)) as server:
            site = tmp_path / "site.toml"
            site.write_text(SITE.format(page=page, output=output, port=server.sockets[0].getsockname()[1]))
            with subprocess.Popen([sys.executable, "-m", "wadc", "run", site], start_new_session=True) as gateway:  # noqa: ASYNC220
                try:
                    return await put_through(gateway, page, output), time.time()
                finally:
                    os.killpg(gateway.pid, signal.SIGKILL)  # with the archive's process, as a power cut would
                    feeding.cancel()

    counts, killed_s = asyncio.run(run())
    folder = tmp_path / "archive"
    time_s, (north, south, own) = read_stations(folder, 0, killed_s, list_stations(folder, 0, killed_s))
    assert killed_s - time_s[-1] < 10 and np.array_equal(south.magnitudes["V1"], volts(time_s, 1))
    assert round((time_s[-1] - time_s[0]) * 30) + 1 - len(time_s) == counts["lost"]["disk"] > 100
    assert own.station.name == "WADC" and set(north.stat) == {0}
    assert sum(reader.read(folder, "gateway", 0, killed_s)["seconds"].to_pylist()) > 5
