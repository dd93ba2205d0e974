"""The web process, as the gateway runs it."""

import asyncio
import json
import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, suppress
from types import SimpleNamespace

import pytest

from tests.actuator_bridge.simulated import running, until
from tests.gateway.serve.web.serving import fetch
from wadc.gateway.host import listener
from wadc.gateway.messages.status import SourceStatus, Status
from wadc.gateway.service import server_link
from wadc.gateway.service.part import PartContext
from wadc.gateway.service.web_link import WebLink


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as free:
        return free.getsockname()[1]


def test_it_writes_out_a_large_status_outlasts_idle_clients_and_a_hangup_and_is_replaced_when_it_hangs(monkeypatch):
    monkeypatch.setattr(server_link, "SILENCE_S", 3.0)
    port, notes = free_port(), []
    status = Status(time.time(), 0.0, "monitor", sources=[SourceStatus(f"pmu{k}") for k in range(2000)])

    async def run():
        link = WebLink(
            ("127.0.0.1", port), PartContext(SimpleNamespace(tls=None), None, lambda *note: notes.append(note[2]), None)
        )
        async with running(link):
            await link.started()
            os.kill(pid := link.child.pid, signal.SIGHUP)
            link.on_status(status)
            assert await link.document(status) is None  # rather than one without its sources
            for _ in range(20):
                link.on_frames([], [])
            while (document := await link.document(status)) is None:
                pass
            assert [source["name"] for source in json.loads(document)["sources"]] == [s.name for s in status.sources]
            with ExitStack() as idle:
                for _ in range(2 * listener.MAX_CLIENTS):
                    idle.enter_context(socket.create_connection(("127.0.0.1", port)))
                assert (await asyncio.to_thread(fetch, f"http://127.0.0.1:{port}/metrics"))[0] == 200
                assert sys.platform != "linux" or len(os.listdir(f"/proc/{pid}/fd")) < listener.MAX_CLIENTS + 30
            assert not notes
            os.kill(pid, signal.SIGSTOP)
            await until(lambda: notes, 60)

    asyncio.run(run())
    assert notes == ["the web process was silent for 3 s; starting it again"]


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells a process of its parent's end")
def test_a_hung_server_does_not_keep_its_port_after_the_gateway_is_killed():
    port = free_port()
    parent = f"""
import asyncio
from wadc.gateway.host.child import Child
tell = lambda message: print(child.pid, flush=True)
child = Child("web", "wadc.gateway.serve.web.server:serve", ("127.0.0.1", {port}), tell)
asyncio.run(child.run())
"""
    with subprocess.Popen([sys.executable, "-c", parent], stdout=subprocess.PIPE) as gateway:
        os.kill(pid := int(gateway.stdout.readline()), signal.SIGSTOP)
        assert listener.listening_fault("127.0.0.1", port)
        gateway.kill()
    try:
        asyncio.run(until(lambda: not listener.listening_fault("127.0.0.1", port)))
    except BaseException:
        with suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)
        raise
