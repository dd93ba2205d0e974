"""`identify` and `approve` in a gateway whose worker and actuators are played by the test."""

import asyncio
import json
import threading
import time
from contextlib import asynccontextmanager
from dataclasses import replace

import numpy as np
import pytest

from tests.actuator_bridge.simulated import until
from tests.gateway.service.unplugged import operate
from tests.gateway.service.wired import confirmed
from tests.gateway.worker.field import RATE, field_site, grid, probed
from wadc.cli.identify import approve
from wadc.controller.runtime.design import Design
from wadc.controller.runtime.probe import Probe
from wadc.controller.runtime.readback import Following
from wadc.gateway.loop.pipeline import Command, Feedback
from wadc.gateway.messages.assessment import Assessment
from wadc.gateway.messages.commissioning import ProbeNews, ProbeOrder
from wadc.gateway.messages.feedback import FeedbackSignal
from wadc.gateway.messages.instant import Instant
from wadc.gateway.serve.operator import tested
from wadc.gateway.serve.operator.approved import save_approved
from wadc.gateway.serve.operator.identified import load_identification, save_identification
from wadc.gateway.serve.operator.objections import clearance
from wadc.gateway.service import commissioning
from wadc.gateway.service.appliance import Appliance
from wadc.gateway.service.archive_link import ArchiveLink
from wadc.gateway.service.commissioning import load_commissioned
from wadc.gateway.state.folder import StateFolder
from wadc.gateway.state.layout import StatePaths
from wadc.gateway.worker.relearning import STEADY_S
from wadc.support.errors import BadInput, JobFailed
from wadc.tools.commission.identification import result_json, result_lines

DESIGN = Design(("HVDC",), ("B5", "B11"), RATE, [[0.5]], [[1, -1]], [[3.0]], [[0, 0]], version=1, modes_hz=(0.6,))


def site(tmp_path, **control):
    return field_site(gateway={"state_dir": str(tmp_path)}, control={"start_armed": False} | control)


def stored_objections(site):
    return clearance(site).objections


class Ready:
    available, writing, rival, detail = True, True, False, ""


@asynccontextmanager
async def fed(site):
    with StateFolder(site.gateway.state_dir) as folder:
        folder.flush()
        tested.save_result(site, site.actuators[0], 0, "ann", [], {})
        gateway = Appliance(site, folder)
        gateway.arming.start()
        gateway.orders, path, random = [], gateway.path, np.random.default_rng(0)
        gateway.worker.child.send = lambda message, share=1: (
            isinstance(message, ProbeOrder) and gateway.orders.append(message)
        )
        path.actuators.by_name, path.actuators.send = {"HVDC": Ready()}, lambda *setpoints: None
        path.start_machines(RATE, 50, [FeedbackSignal(name, "bus", False) for name in grid().stations])
        gateway.tick = round(time.time() * RATE)

        def step(seconds):
            for _ in range(round(seconds * RATE)):
                gateway.tick += 1
                volts = 1e5 * np.exp(1e-4j * random.standard_normal(4))
                instant = Instant.of(gateway.tick, volts, 0 * volts, np.full(4, 50.0))
                path.pipeline.step(instant, gateway.tick / RATE + 0.02, gateway.feedback)

        gateway.step, gateway.feedback = step, Feedback.healthy(1)
        step(3)
        yield gateway


async def probing(gateway, job=None):
    task = asyncio.create_task(job or confirmed(gateway, "identify", seconds=30))
    await until(lambda: gateway.orders or task.done())
    assert "ann begins a probe of HVDC" in next(gateway.folder.layout.journal.iterdir()).read_text()
    start_s, seed = gateway.tick / RATE, gateway.orders.pop().seed
    shape = {"seed": 0, "period_s": 30, "spectrum": (1, 1), "top_hz": 2, "bounds": [(-9, 9)], "glide_s": (0, 1)}
    probe = Probe(actuators=["HVDC"], start_s=start_s, end_s=start_s + 4, sizes=[1], next_sizes=[1], **shape)
    gateway.worker._on_message(replace(probed(), seed=seed, model=None, probe=probe))
    await until(lambda: gateway.event_log.supervisor.probing)
    gateway.step(2)
    assert gateway.path.pipeline.output.setpoints.all()
    return task, replace(probed(), seed=seed)


def test_a_model_outlasts_a_restart_but_not_another_address(tmp_path):
    async def run():
        async with fed(site(tmp_path)) as gateway:
            with pytest.raises(JobFailed, match="no actuator is identified"):
                await operate(gateway, "arm")
            task, news = await probing(gateway)
            with pytest.raises(JobFailed, match="another"):
                await confirmed(gateway, "identify", seconds=30)
            gateway.step(3)
            await gateway.arming.look()
            status = gateway.status(time.time())
            assert status.probe_stage and status.arm_objections == ["no actuator is identified"]
            gateway.worker._on_message(news)
            return await task

    answer = asyncio.run(run())
    assert result_json(answer)["actuators"][0]["identified"] and "HVDC: probed with" in "\n".join(result_lines(answer))
    assert stored_objections(site(tmp_path)) == [] and load_commissioned(site(tmp_path)).model == probed().model
    moved = site(tmp_path).actuators[0].model_copy(update={"url": "modbus://127.0.0.1:9"})
    other = site(tmp_path).model_copy(update={"actuators": [moved]})
    assert "HVDC was probed with another url" in stored_objections(other)[0] and not load_commissioned(other).identified


def test_a_probe_waits_for_ambient_data_but_not_for_ever(tmp_path, monkeypatch):
    async def too_early(gateway):
        await until(lambda: gateway.orders)
        gateway.worker._on_message(ProbeNews(gateway.orders.pop().seed, failure="too little data", too_early=True))

    async def run():
        async with fed(site(tmp_path)) as gateway:
            job = asyncio.create_task(confirmed(gateway, "identify", seconds=30))
            await too_early(gateway)
            task, news = await probing(gateway, asyncio.wait_for(job, None))
            gateway.step(3)
            gateway.worker._on_message(news)
            assert (await task)["report"]
            monkeypatch.setattr(commissioning, "AMBIENT_S", 0.0)
            with pytest.raises(JobFailed, match="too little data"):
                await asyncio.gather(confirmed(gateway, "identify", seconds=30), too_early(gateway))

    asyncio.run(run())


def test_a_stored_model_counts_as_the_test_until_a_later_one_fails(tmp_path):
    plant = site(tmp_path)
    tested.prepare(plant)
    assert clearance(plant).proven == set()
    save_identification(plant, 100, "ann", probed().model, probed().identified)
    for failed_s, proven in ((50, {"HVDC"}), (150, set())):
        tested.save_result(plant, plant.actuators[0], failed_s, "ann", ["swapped"], {})
        assert clearance(plant).proven == proven
    assert "HVDC has failed a test since it was probed" in stored_objections(plant)[0]


def test_a_wild_readback_stops_a_probe_that_the_gateway_began_by_itself(tmp_path):
    async def run():
        async with fed(site(tmp_path)) as gateway:
            task, _ = await probing(gateway, gateway.commissioning.probe_again("ann", 30))
            gateway.feedback.delivered[0], gateway.feedback.delivered_at_s[0] = 45.0, gateway.tick / RATE
            gateway.step(1 / RATE)
            assert not gateway.path.pipeline.output.setpoints.any()
            with pytest.raises(JobFailed, match="HVDC reads back 45, far more"):
                await task

    save_identification(site(tmp_path), 0, "ann", probed().model, probed().identified)
    asyncio.run(run())


@pytest.mark.parametrize("how", ["the caller leaves", "disarm", "a dead readback", "a full disk"])
def test_a_probe_that_fails_ends_at_zero_and_leaves_no_model(tmp_path, how):
    async def run():
        async with fed(site(tmp_path)) as gateway:
            task, news = await probing(gateway)
            if how == "the caller leaves":
                task.cancel()
            elif how == "disarm":
                await operate(gateway, "disarm", local=False)
                assert not gateway.path.pipeline.output.setpoints.any()
            elif how == "a dead readback":
                gateway.worker._on_message(replace(news, following={"HVDC": Following(0, 0, "no readback")}))
            else:
                gateway.folder.layout.model.mkdir()
                gateway.worker._on_message(news)
            with pytest.raises((JobFailed, asyncio.CancelledError)):
                await task
            gateway.step(1)
            assert not gateway.path.pipeline.output.setpoints.any() and not gateway.commissioning.in_force.model
            assert gateway.folder.journal.recent[-1]["kind"] == "identify"

    asyncio.run(run())
    assert stored_objections(site(tmp_path))


def test_the_archive_calls_setpoints_written_only_while_the_device_may_be_written_to(tmp_path):
    async def run():
        tables = {"gateway": {"state_dir": str(tmp_path)}, "archive": {"dir": str(tmp_path / "archive")}}
        async with fed(field_site(**tables, control={"start_armed": False})) as gateway:
            link, sent, actuators = ArchiveLink(None, gateway.context), [], gateway.path.actuators
            link.child.send = lambda delivery: not sent.append(delivery.terms)
            for writable, standing_by in (((), False), (("HVDC",), False), (("HVDC",), False), (("HVDC",), True)):
                actuators.writable, actuators.standing_by = frozenset(writable), standing_by
                gateway.context.driven = actuators.driven
                link.on_frames([], [])
            return [terms.actuators[0][2] for terms in sent if terms]

    assert asyncio.run(run()) == [False, True, False]


def test_an_approval_does_not_cut_a_probe_short(tmp_path):
    async def run():
        async with fed(site(tmp_path, approval=True)) as gateway:
            gateway._on_assessment(Assessment(planned=True, proposed=DESIGN))
            task, news = await probing(gateway)
            with pytest.raises(JobFailed, match="approve when it has ended"):
                await operate(gateway, "approve", hash=DESIGN.digest)
            gateway.worker._on_message(news)
            await task
            assert gateway.commissioning.in_force.model and not gateway.commissioning.in_force.approved

    asyncio.run(run())


def test_a_revocation_during_a_probe_counts_at_once_and_reaches_the_worker_after_it(tmp_path):
    async def run():
        async with fed(site(tmp_path, approval=True)) as gateway:
            gateway._on_assessment(Assessment(planned=True, proposed=DESIGN))
            await operate(gateway, "approve", hash=DESIGN.digest)
            task, news = await probing(gateway)
            gateway.worker.commission = (told := []).append
            await operate(gateway, "revoke", hash=DESIGN.digest)
            assert not told and not gateway.commissioning.in_force.approved
            gateway.worker._on_message(news)
            await task
            assert told[-1].model and not told[-1].approved

    asyncio.run(run())


def test_a_revocation_that_cannot_be_stored_disarms_and_says_so(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    async def run():
        async with fed(site(tmp_path, approval=True)) as gateway:
            monkeypatch.setattr("wadc.gateway.service.commissioning.save_approved", full)
            gateway.path.command(Command("arm"))
            with pytest.raises(JobFailed, match=r"the loop is open, but the approval will come back.*No space"):
                await operate(gateway, "revoke", hash=DESIGN.digest)
            assert not gateway.commissioning.in_force.approved and not gateway.path.pipeline.supervisor.armed

    save_approved(site(tmp_path), 0, "ann", DESIGN)
    asyncio.run(run())


def test_a_revocation_that_cannot_be_journalled_stands_and_says_so(tmp_path, monkeypatch):
    def stuck():
        raise JobFailed("the disk does not answer")

    async def run():
        async with fed(site(tmp_path, approval=True)) as gateway:
            monkeypatch.setattr(gateway.folder, "sync_journal", stuck)
            with pytest.raises(JobFailed, match="is revoked, but that is not in the journal: the disk does not"):
                await operate(gateway, "revoke", hash=DESIGN.digest)

    save_approved(site(tmp_path), 0, "ann", DESIGN)
    asyncio.run(run())
    assert not load_commissioned(site(tmp_path)).approved


def test_a_slow_reading_of_the_disk_does_not_bring_a_revoked_approval_back(tmp_path, monkeypatch):
    read, revoked = threading.Event(), threading.Event()

    def slowly(site):
        found = load_commissioned(site)
        read.set()
        assert revoked.wait(60)
        return found

    async def run():
        async with fed(site(tmp_path, approval=True)) as gateway:
            monkeypatch.setattr("wadc.gateway.service.commissioning.load_commissioned", slowly)
            reading = asyncio.create_task(gateway.commissioning.follow_disk())
            await until(read.is_set)
            await operate(gateway, "revoke", hash=DESIGN.digest)
            revoked.set()
            await reading
            assert not gateway.commissioning.in_force.approved

    save_approved(site(tmp_path), 0, "ann", DESIGN)
    asyncio.run(run())


def test_the_command_line_revokes_with_a_command_that_no_gateway_can_take_for_an_approval(monkeypatch, capsys):
    asked, answer = [], {"hash": DESIGN.digest, "paired": True}
    monkeypatch.setattr("wadc.cli.identify.ask_gateway", lambda _, command, *__, **___: asked.append(command) or answer)
    approve("site.toml", DESIGN.digest, revoke=True)
    assert asked == ["revoke"] and "no longer approved" in capsys.readouterr().out


def test_an_approval_lapses_when_its_actuator_changes_its_unit(tmp_path):
    in_mw, in_mvar = (replace(DESIGN, units=(unit,)) for unit in ("MW", "Mvar"))
    for design, approved in ((in_mw, in_mw), (in_mvar, None)):
        save_approved(site(tmp_path), 0, "ann", design)
        assert load_commissioned(site(tmp_path)).approved == approved


def test_only_an_approved_design_on_identified_actuators_reaches_the_law(tmp_path):
    async def run(approve):
        async with fed(site(tmp_path, approval=True)) as gateway:

            def offered(design):
                gateway._on_assessment(Assessment(planned=True, design=design))
                return gateway.path.pipeline.law.design is design

            if approve:
                assert not offered(DESIGN)
                for proposed in (DESIGN, replace(DESIGN, c=[[4.0]])):
                    gateway._on_assessment(Assessment(planned=True, proposed=proposed))
                gateway.folder.flush()
                with pytest.raises(BadInput, match="no design"):
                    await operate(gateway, "approve", hash="abc")
                await operate(gateway, "approve", hash=DESIGN.digest.upper())
                assert (
                    gateway.folder.journal.recent[-1] | {"who": "ann", "hash": DESIGN.digest}
                    == gateway.folder.journal.recent[-1]
                )
            assert not offered(replace(DESIGN, c=[[4.0]]))
            return offered(DESIGN)

    assert not asyncio.run(run(True))
    save_identification(site(tmp_path), 0, "ann", probed().model, probed().identified)
    assert asyncio.run(run(False))
    stored = json.loads(StatePaths(tmp_path).approval.read_text())
    stored["design"]["c"] = [[4.0]]
    StatePaths(tmp_path).approval.write_text(json.dumps(stored))
    assert not asyncio.run(run(False))


@pytest.mark.parametrize(
    "damage",
    [
        lambda text: text[:99],
        lambda text: text.replace('"version": 1', '"version": 2'),
        lambda text: text.replace('"scales"', '"x"'),
        lambda text: text.replace('"wiring"', '"x"'),
    ],
)
def test_a_model_of_no_use_is_named(tmp_path, damage):
    save_identification(site(tmp_path), 0, "ann", probed().model, probed().identified)
    path = StatePaths(tmp_path).model
    path.write_text(damage(path.read_text()))
    model, identified, (why,) = load_identification(site(tmp_path))
    assert model is None and not identified and str(path) in why


async def outdated(site, looks_s):
    """The status of an armed gateway whose model is out of date, and the probes that it has ordered."""
    save_identification(site, 0, "ann", probed().model, probed().identified)
    async with fed(site) as gateway:
        asked = []

        async def probe_again(who, seconds):
            asked.append((who, seconds))
            raise JobFailed("too little response")

        gateway.commissioning.probe_again = probe_again
        gateway._on_assessment(Assessment(planned=True, wants_probe="the grid has changed"))
        for ahead_s in looks_s:
            await gateway.self_probing.look(time.time() + ahead_s)
        return gateway.status(time.time()), asked


def test_its_own_probes_are_journalled_and_a_restart_gives_it_no_more(tmp_path):
    once = field_site(gateway={"state_dir": str(tmp_path)}, relearn={"max_per_day": 1})
    status, asked = asyncio.run(outdated(once, [0, STEADY_S + 1]))
    steps = [event["text"] for event in status.events if event["kind"] == "relearn"]
    assert asked == [("the gateway", 120)] and len(steps) == 3 and "too little response" in steps[-1]
    status, asked = asyncio.run(outdated(once, [1000, 1001 + STEADY_S]))
    assert not asked and [alarm.name for alarm in status.alarms] == ["model:outdated"]


def test_a_damaged_record_of_its_own_probes_counts_as_all_used(tmp_path):
    (tmp_path / "own-probes.json").write_text("{")
    status, asked = asyncio.run(outdated(field_site(gateway={"state_dir": str(tmp_path)}), [1000, 1001 + STEADY_S]))
    assert not asked and status.relearning.needs_person
