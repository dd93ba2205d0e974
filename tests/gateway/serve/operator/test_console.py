import asyncio
import grp
import json
import os
import socket
import stat
import sys
from contextlib import asynccontextmanager

import pytest

from tests.actuator_bridge.simulated import until
from wadc.cli.operate import disarm
from wadc.gateway.messages.status import ActuatorStatus, SourceStatus, Status
from wadc.gateway.serve.operator.client import ask
from wadc.gateway.serve.operator.console import serve
from wadc.gateway.serve.operator.summary import summary
from wadc.gateway.serve.web.document import status_json
from wadc.gateway.state.layout import StatePaths
from wadc.support.errors import BadInput, JobFailed


@asynccontextmanager
async def desk(path, group=None):
    heard = []

    async def handle(request):
        heard.append((request.command, request.who))
        if request.command == "arm":
            raise JobFailed("not armed: untested")
        if request.command == "count":
            try:
                for step in range(request.argument("to", int)):
                    request.progress({"step": step})
                    await asyncio.sleep(0.01)
            finally:
                heard.append(("ended", ""))
        return {"long": "x" * 3_000_000}

    task = asyncio.create_task(serve(path, handle, group))
    await until(path.is_socket)
    try:
        yield heard
    finally:
        task.cancel()
        await asyncio.gather(task, return_exceptions=True)


@pytest.mark.parametrize("depth", [0, 300])
def test_commands_reach_the_gateway_with_the_callers_identity_however_long_the_path(tmp_path, depth):
    path = tmp_path.joinpath(*["folder-ten"] * (depth // 10), "operate.sock")
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("left by a kill")

    async def talk():
        async with desk(path, grp.getgrgid(os.getgid()).gr_name) as heard:
            assert stat.S_IMODE(path.stat().st_mode) == 0o660
            assert len((await asyncio.to_thread(ask, path, "status"))["long"]) == 3_000_000
            with pytest.raises(JobFailed, match="not armed: untested"):
                await asyncio.to_thread(ask, path, "arm")
        return heard

    heard = asyncio.run(talk())
    assert [command for command, _ in heard] == ["status", "arm"]
    assert sys.platform != "linux" or f"(uid {os.getuid()}, process {os.getpid()}" in heard[1][1]
    with pytest.raises(JobFailed, match="no gateway is running"):
        ask(path, "status")


def test_nonsense_and_an_abandoned_arm_do_nothing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    path = tmp_path / "s"

    async def talk():
        async with desk(path) as heard:
            with pytest.raises(JobFailed, match="did not answer"):
                ask(path, "arm", timeout_s=0.05)  # on the loop's own thread, so the gateway is stuck meanwhile
            for request in (b"arm\n", b"[1]\n", b'{"version": 2, "command": "arm"}\n', b"\xff\n", b"[" * 20_000):
                reader, writer = await asyncio.open_unix_connection("s")
                writer.write(request)
                reply = await reader.read()
                assert not reply or "refused" in json.loads(reply)
                writer.close()
            with socket.socket(socket.AF_UNIX) as silent:
                silent.connect("s")
                await asyncio.to_thread(ask, path, "disarm")
        return heard

    assert [command for command, _ in asyncio.run(talk())] == ["disarm"]


def test_a_long_command_streams_its_progress_and_ends_with_its_caller(tmp_path):
    path, steps = tmp_path / "s", []

    def give_up(news):
        raise LookupError

    async def talk():
        async with desk(path) as heard:
            await asyncio.to_thread(ask, path, "count", {"to": 3}, steps.append)
            with pytest.raises(BadInput, match="`to` must be of type int"):
                await asyncio.to_thread(ask, path, "count", {"to": "3"})
            heard.clear()
            with pytest.raises(LookupError):
                await asyncio.to_thread(ask, path, "count", {"to": 10**6}, give_up)
            await until(lambda: heard[-1][0] == "ended")

    asyncio.run(talk())
    assert steps == [{"step": 0}, {"step": 1}, {"step": 2}]


def test_an_unknown_group_is_named(tmp_path):
    with pytest.raises(BadInput, match="operator_group = 'no-such-group'"):
        asyncio.run(serve(tmp_path / "s", None, "no-such-group"))


def test_the_summary_says_would_be_in_shadow_mode_and_passes_no_escape_code():
    status = Status(1e9, 1e9, "shadow", "active", reason="0.57 Hz mode below 10 %", in_loop=["G1"], trips=2)
    status.actuators = [
        ActuatorStatus("G1", -9, 9, "MW", "G1", True, "connected", wanted=-2.5, peak=9, saturated_s=1.5)
    ]
    status.sources = [SourceStatus("pdc", detail="\x1b[2Jrefused\n")]
    text = "\n".join(summary(status_json(status)))
    assert text.startswith("would be active (shadow mode): 0.57 Hz mode below 10 %") and "\x1b" not in text
    assert "would be -2.50 MW, peak 9.00 MW, saturated for 1.5 s" in text and "would-be trips: 2" in text


def test_a_site_file_that_cannot_be_looked_at_is_named(tmp_path):
    with pytest.raises(BadInput, match="also takes the state folder"):
        disarm(tmp_path / ("x" * 300))


def test_status_and_disarm_start_light_and_get_past_a_half_made_edit_but_guess_no_folder(tmp_path):
    site, heard = tmp_path / "site.toml", []

    async def handle(request):
        heard.append(request.command)
        return status_json(Status(1e9, 1e9, "control", "disarmed"))

    async def wadc(command, *options):
        words = sys.executable, "-X", "importtime", "-m", "wadc", command, site, *options
        process = await asyncio.create_subprocess_exec(*words, stdout=-1, stderr=-1)
        said, complaints = (each.decode() for each in await process.communicate())
        return process.returncode, said, {line.rpartition("|")[2].strip() for line in complaints.splitlines()}

    async def run():
        (folder := tmp_path / "state").mkdir()
        serving = asyncio.create_task(serve(StatePaths(folder).socket, handle))
        site.write_text('[gateway]\nstate_dir = "state"\nmode = "contorl"')
        for words, start in (["disarm"], "disarmed"), (["status"], "disarmed"), (["status", "--json"], "{"):
            status, said, imported = await wadc(*words)
            assert status == 0 and said.startswith(start) and "socket" in imported
            assert not imported & {"typer", "pydantic", "asyncio", "numpy"}
        site.write_text('[gateway]\nstatedir = "elsewhere"')
        assert (await wadc("disarm"))[0] == 2
        serving.cancel()

    asyncio.run(run())
    assert heard == ["disarm", "status", "status"]
