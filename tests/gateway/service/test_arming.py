import asyncio
import errno
import os
import threading
import time
from dataclasses import replace

import pytest

from tests.actuator_bridge.simulated import until
from tests.gateway.loop.closed import brake, site
from tests.gateway.service.unplugged import operate, unplugged
from wadc.cli.check import check
from wadc.gateway.loop.pipeline import Command
from wadc.gateway.messages.assessment import Assessment
from wadc.gateway.serve.operator import console, tested
from wadc.gateway.serve.operator.objections import Clearance
from wadc.gateway.service import arming
from wadc.gateway.state import journal
from wadc.gateway.state.journal import read_journal
from wadc.support.errors import BadInput, JobFailed


def texts(gateway, *kinds):
    return [entry["text"] for entry in gateway.folder.journal.recent if entry["kind"] in kinds]


def test_arm_never_answers_not_armed_while_the_gateway_is(tmp_path):
    """An operator would walk away, and the loop would close with the permissive."""

    async def run(gateway):
        assert (await operate(gateway, "arm"))["control"]["armed"]
        control = (await operate(gateway, "disarm", reason="work on\nG1"))["control"]
        assert not control["armed"] and control["objections"][0].startswith("the permissive is open")
        with pytest.raises(JobFailed, match="not armed: the permissive is open"):
            await operate(gateway, "arm")
        with pytest.raises(BadInput, match="at most 500"):
            await operate(gateway, "arm", reason="x" * 501)
        assert texts(gateway, "disarm") == ["disarmed by ann (work on G1)"] and len(texts(gateway, "arm")) == 2

    with unplugged(tmp_path, permissive={"url": "modbus://127.0.0.1:5030", "address": 0}) as gateway:
        asyncio.run(run(gateway))


def test_neither_start_armed_nor_an_operator_arms_when_a_trip_could_not_be_kept(tmp_path):
    with unplugged(tmp_path):
        pass
    (tmp_path / "latch").chmod(0o444)

    async def run(gateway):
        control = (await operate(gateway, "status"))["control"]
        assert not control["armed"] and "a trip could not be kept" in control["objections"][0]
        with pytest.raises(JobFailed, match="latch is read-only"):
            await operate(gateway, "arm")
        (tmp_path / "latch").chmod(0o644)
        assert (await operate(gateway, "arm"))["control"]["armed"]

    with unplugged(tmp_path) as gateway:
        asyncio.run(run(gateway))


def test_a_slow_disk_holds_up_only_the_arm_and_a_disarm_overtakes_it(tmp_path, monkeypatch):
    answered = threading.Event()

    async def run(gateway):
        await operate(gateway, "disarm")
        monkeypatch.setattr(arming, "clearance", lambda site: answered.wait(30) and Clearance([]))
        waiting = asyncio.ensure_future(operate(gateway, "arm"))
        await asyncio.sleep(0.01)
        await operate(gateway, "disarm")
        answered.set()
        with pytest.raises(JobFailed, match="disarmed or reloaded while"):
            await waiting
        answered.clear()
        monkeypatch.setattr(arming, "DISK_S", 0.01)
        with pytest.raises(JobFailed, match="disk does not answer"):
            await operate(gateway, "arm")
        answered.set()

    with unplugged(tmp_path) as gateway:
        asyncio.run(run(gateway))


def test_only_the_local_socket_clears_a_trip_and_a_repeated_refusal_is_journalled_once(tmp_path):
    async def run(gateway):
        gateway.path.command(Command("latch", "growth"))
        for _ in range(3):
            with pytest.raises(JobFailed, match="only `wadc arm`"):
                await operate(gateway, "arm", local=False)
        assert len(texts(gateway, "arm")) == 1
        assert (await operate(gateway, "arm"))["control"]["armed"]

    with unplugged(tmp_path) as gateway:
        asyncio.run(run(gateway))


def test_a_design_that_reuses_a_number_is_journalled_and_stored(tmp_path):
    with unplugged(tmp_path) as gateway:
        for made_s in (1.0, 1.0, 2.0):
            gateway.event_log.follow_assessment(
                Assessment(planned=True, design=replace(brake(), made_s=made_s)), made_s
            )
        assert len(texts(gateway, "design")) == 2
    assert len(list((tmp_path / "designs").iterdir())) == 2


def test_an_actuator_test_is_on_the_disk_before_it_begins_also_beside_a_gateway(tmp_path, monkeypatch):
    plant = site(gateway={"state_dir": str(tmp_path)})

    def announce():
        tested.journal(plant, "bob begins a test of the actuator of G1: up to 5 MW", {})
        return [entry["text"] for entry in read_journal(tmp_path / "journal") if entry["kind"] == "actuator_test"]

    def full(self, path):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    async def run(gateway):
        desk = asyncio.create_task(console.serve(gateway.folder.layout.socket, gateway.operate))
        await until(gateway.folder.layout.socket.is_socket)
        assert await asyncio.to_thread(announce) == 2 * ["bob begins a test of the actuator of G1: up to 5 MW"]
        monkeypatch.setattr(journal.Journal, "_append_to", full)
        with pytest.raises(JobFailed, match="No space"):
            await asyncio.to_thread(announce)
        desk.cancel()

    assert len(announce()) == 1
    with unplugged(tmp_path, gateway={"mode": "shadow"}) as gateway:
        asyncio.run(run(gateway))


def test_a_read_only_journal_file_starts_the_next(tmp_path, monkeypatch):
    with unplugged(tmp_path) as gateway:
        gateway.event_log.note(time.time(), "clock", "first")
    closed = tmp_path / "journal" / "000001.jsonl"

    def guarded_open(path, *arguments, **options):  # root would write to it whatever its mode
        if path == closed:
            raise PermissionError(errno.EACCES, "Permission denied")
        return open(path, *arguments, **options)

    monkeypatch.setattr(journal, "open", guarded_open, raising=False)
    with unplugged(tmp_path) as gateway:
        gateway.event_log.note(time.time(), "clock", "second")
    assert [entry["text"] for entry in read_journal(closed.parent) if entry["kind"] == "clock"] == ["first", "second"]


def test_check_says_beforehand_why_arming_would_be_refused(tmp_path, monkeypatch, capsys):
    plant = site(gateway={"state_dir": str(tmp_path)}, control={"start_armed": False})
    monkeypatch.setattr("wadc.tools.commission.site_check.load_site", lambda path: plant)
    (tmp_path / "latch").touch(0o444)
    check(tmp_path / "site.toml")
    said = capsys.readouterr().out
    assert "arming would be refused: the actuator of G1: it has not been tested" in said
    assert "arming would be refused: a trip could not be kept" in said
