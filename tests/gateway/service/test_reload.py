import asyncio
import hashlib
import socket
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.gateway.loop.closed import RATE
from tests.gateway.service.bench import closed_loop, first_tables, source
from tests.gateway.service.unplugged import operate
from wadc.controller.runtime.readback import Following
from wadc.gateway.loop.pipeline import Command
from wadc.gateway.messages.commissioning import Commissioned
from wadc.gateway.serve.operator import tested
from wadc.gateway.serve.operator.claims import claim_actuators
from wadc.gateway.state.event_record import load_event
from wadc.site import load_site, parse_site
from wadc.support.errors import BadInput, JobFailed
from wadc.tools.replay.rerun import replay

ANGLE = {"name": "across", "kind": "angle", "station": "G1", "voltage": "V1"}
ANGLE |= {"reference": {"station": "G3", "voltage": "V1"}}


def test_no_setpoint_is_passed_on_for_history(tmp_path):
    async def run():
        async with closed_loop(tmp_path) as bench:
            path, passed = bench.gateway.path, []
            path._tick()
            path._on_tick = lambda now_s, frames, setpoints: passed.extend(setpoints)
            for age_s in (0, 5):
                bench.now_s += age_s
                path._on_instant(replace(path.instant, tick=path.instant.tick + 1))
                path._tick()
            return passed

    assert len(asyncio.run(run())) == 1


def test_a_typo_in_the_record_s_size_deletes_nothing_until_a_person_agrees(tmp_path):
    async def run():
        async with closed_loop(tmp_path) as bench:
            folder = bench.gateway.folder
            for number in range(1, 6):
                (folder.layout.designs / f"{number:06d}-old.json").write_bytes(bytes(300_000))
            for may_delete in (False, True):
                answer = await bench.reload(
                    lambda tables: tables.update(record={"max_disk_mb": 10}), may_delete=may_delete
                )
                folder.save_design(0, 1, "{}")
                folder.flush()
                alarms = [alarm.name for alarm in bench.gateway.status(bench.now_s).alarms]
                assert "MB of the journal" in answer["deletes"] and ("archive:record" in alarms) != may_delete
                assert (folder.layout.designs / "000001-old.json").exists() != may_delete

    asyncio.run(run())


def put(table, **keys):
    return lambda tables: (tables[table][0] if isinstance(tables[table], list) else tables[table]).update(keys)


def toggle(table, *entries):
    def edit(tables):
        for entry in entries:
            kept = [each for each in tables[table] if each["name"] != entry["name"]]
            tables[table] = kept if kept != tables[table] else [*kept, entry]

    return edit


def toggle_machine(tables):
    for table in ("generator", "actuator"):
        toggle(table, first_tables()[table][3])(tables)


HARMLESS = {
    "nothing": lambda tables: None,
    "alarm level": put("alarms", warning_damping_pct=6.5),
    "signal": toggle("signal", {"name": "f", "kind": "frequency", "station": "G1"}),
    "angle": toggle("signal", ANGLE),
    "spare source": toggle("source", source(4)),
    "whole source": lambda tables: tables["source"][0].update(monitor_all=True),
    "target": put("control", min_damping_pct=12.0, max_settling_s=8.0),
    "limit": put("actuator", limit_mw=25.0),
    "supervision": put("supervisor", resume_s=3.0, max_age_s=0.4),
    "window": put("estimator", window_s=120),
    "wait": put("gateway", wait_s=0.05),
}
OTHERS = {
    "tight limit": put("actuator", limit_mw=0.01, absorb_limit_mw=0.01),
    "second path": toggle("source", source(3)),
    "moved source": lambda tables: tables["source"][0].update(url=f"{tables['source'][0]['url'][:-2]}99"),
    "machine": toggle_machine,
    "inertia": put("generator", inertia_s=5.0),
    "wiring": put("generator", current={"channel": "I1", "scale": 1.01}),
    "lag": put("actuator", lag_s=0.1),
    "moved actuator": put("actuator", url="modbus://127.0.0.1:5099"),
    "order": lambda tables: tables["actuator"].reverse(),
    "band": put("control", band_hz=[0.7, 1.0]),
    "tests wanted": put("control", start_armed=False),
    "tests waived": put("control", start_armed=True),
    "shadow": put("gateway", mode="shadow"),
    "control": put("gateway", mode="control"),
    "misspelt": put("alarms", warning=6),
}
COMMANDS = ("arm", "disarm", "trip", "design", "design from before")


def entries(bench, kind):
    return [entry for entry in bench.gateway.folder.journal.recent if entry["kind"] == kind]


def test_harmless_edits_in_mid_instant_change_no_setpoint_and_lose_no_sample(tmp_path):
    async def run(folder, edits):
        folder.mkdir()
        tables = first_tables()
        tables["signal"] = [ANGLE | {"name": "kept"}]
        async with closed_loop(folder, tables) as bench:
            bench.plant.kick(hertz=0.01)
            for edit in edits:
                bench.begin_frame()
                first, *others = bench.path.intake.feeds
                bench.deliver([first])
                assert not edit or not (await bench.reload(edit))["opens"]
                bench.deliver(others)
                bench.run(0.3)
            bench.run(1)
            assert bench.supervisor.state == "active" and not bench.supervisor.pauses
            assert not any(sum(feed.status.dropped.values()) for feed in bench.path.intake.feeds[:2])
            kept = np.concatenate([block.columns["signals"][:, 0] for block in bench.blocks("signals")])
            speeds = np.concatenate([block.columns["signals"] for block in bench.blocks("machines")])
            return np.array(bench.trace), kept[: 4 * RATE], speeds[: 4 * RATE]

    reloaded = asyncio.run(run(tmp_path / "a", list(HARMLESS.values())))
    left_alone = asyncio.run(run(tmp_path / "b", [None] * len(HARMLESS)))
    assert np.abs(left_alone[0]).max() > 1 and len(reloaded[1]) == len(reloaded[2]) == 4 * RATE
    for ours, theirs in zip(reloaded, left_alone, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-6)


def test_the_journal_holds_release_hash_and_keys_and_a_later_record_replays(tmp_path):
    def edit(tables):
        for name in ("alarm level", "signal", "tight limit"):
            (HARMLESS | OTHERS)[name](tables)

    async def run():
        async with closed_loop(tmp_path) as bench:
            answer = await bench.reload(edit, reason="summer")
            (entry,) = entries(bench, "reload")
            assert entry["hash"] == hashlib.sha256(bench.file.read_bytes()).hexdigest() and entry["release"]
            keys = ["alarms.warning_damping_pct", "signal.f", "actuator.G1.limit_mw", "actuator.G1.absorb_limit_mw"]
            assert sorted(entry["changed"]) == sorted(keys) and "by ann (summer)" in entry["text"]
            assert {"alarms.warning_damping_pct: 5.0 -> 6.5", "signal.f: added"} < set(answer["changes"])
            assert (await operate(bench.gateway, "status"))["limits"]["warning_damping_pct"] == 6.5
            bench.plant.kick(hertz=0.01)
            bench.run(1)
            bench.gateway.event_log.recorder.finish()

    asyncio.run(run())
    event = load_event(max((tmp_path / "state" / "events").iterdir()))
    assert np.abs(event.take.calls["mw"][:, 0]).max() == 0.01 and replay(event, load_site(tmp_path / "site.toml")).same


def test_what_cannot_be_done_changes_nothing(tmp_path):
    async def run():
        async with closed_loop(tmp_path) as bench:
            before = bench.path.site

            async def refused(kind, words, *edit, **arguments):
                with pytest.raises(kind, match=words):
                    await bench.reload(*edit, **arguments)

            await refused(BadInput, "not valid TOML", tail="[gateway")
            await refused(BadInput, r"\[gateway\] rate_hz can change only with a restart", put("gateway", rate_hz=10))
            await refused(BadInput, "frozen_design", put("control", frozen_design="absent.json"))
            await refused(BadInput, "config_file", put("source", config_file="absent.bin"))
            await refused(BadInput, "holds something else", hash="0" * 64)
            await refused(JobFailed, "until there is a new design", OTHERS["lag"], may_open=False)
            with socket.create_server(("127.0.0.1", 0)) as taken:
                scada = {"listen": f"127.0.0.1:{taken.getsockname()[1]}"}
                await refused(BadInput, "already in use", lambda tables: tables.update(scada=scada))
            OTHERS["moved actuator"](moved := first_tables())
            with claim_actuators(parse_site(moved).actuators[:1]):
                await refused(JobFailed, "held by another gateway", OTHERS["moved actuator"])
            warned = await bench.reload(OTHERS["lag"], dry_run=True)
            assert warned["opens"] == ["the loop is open until there is a new design: the actuators have changed"]
            bench.run(0.1)
            assert bench.path.site is before and bench.supervisor.state == "active" and not entries(bench, "reload")

    asyncio.run(run())


def test_an_edit_that_a_test_does_not_vouch_for_disarms(tmp_path):
    async def run():
        async with closed_loop(tmp_path) as bench:
            for actuator in bench.path.site.actuators:
                tested.save_result(bench.path.site, actuator, 0.0, "bob", [], {})
            assert not (await bench.reload(OTHERS["tests wanted"]))["opens"]
            opens = (await bench.reload(OTHERS["wiring"]))["opens"]
            assert opens[0] == "the gateway is disarmed: the actuator of G1: its test was made with another current"
            assert bench.supervisor.state == "disarmed" and not any(bench.written.values())
            with pytest.raises(JobFailed, match="another current"):
                await operate(bench.gateway, "arm")

    asyncio.run(run())


def test_a_reload_says_which_actuator_the_model_will_no_longer_vouch_for(tmp_path):
    async def run():
        async with closed_loop(tmp_path) as bench:
            commissioning, name = bench.gateway.commissioning, bench.path.site.actuators[0].name
            assert not (await bench.reload())["notes"]
            commissioning.in_force = Commissioned(identified={name: Following(0.05, 0.0)})  # but not on the disk
            (note,) = (await bench.reload())["notes"]
            assert f"no longer vouch for {name}: run `wadc identify`" in note

    asyncio.run(run())


def test_an_armed_field_site_only_monitors_what_is_added(tmp_path):
    tables = first_tables() | {"generator": []}
    for actuator in tables["actuator"]:
        del actuator["generator"]

    async def run():
        async with closed_loop(tmp_path, tables) as bench:
            for name in ("signal", "spare source", "limit", "whole source"):
                answer = await bench.reload(HARMLESS[name])
                assert not answer["opens"] and bool(answer["notes"]) == (name != "limit")
                bench.run(0.3)
            assert bench.supervisor.state == "active" and not bench.supervisor.pauses
            assert (len(bench.path.pipeline.names), bench.path.monitored_signals) == (4, 2)
            await operate(bench.gateway, "disarm")
            await bench.reload()
            bench.run(0.1)
            assert (len(bench.path.pipeline.names), bench.path.monitored_signals) == (6, 0)

    asyncio.run(run())


@settings(max_examples=20, deadline=None, derandomize=True, database=None)
@given(st.lists(st.sampled_from([*HARMLESS, *OTHERS, *COMMANDS, "design"]), min_size=3, max_size=10))
def test_any_sequence_of_reloads_keeps_the_supervisors_invariants(steps):
    async def run(folder):
        async with closed_loop(folder) as bench:
            bench.plant.kick(hertz=0.01)
            for step in steps:
                undisturbed = await (command if step in COMMANDS else reload)(bench, step)
                bench.run(0.2, lambda undisturbed=undisturbed: check(bench, undisturbed))

    def check(bench, undisturbed):
        supervisor, path = bench.supervisor, bench.path
        limits = dict(zip(path.actuators.links, path.site.actuators, strict=True))
        for link, value in bench.written.items():
            assert not value or supervisor.mode == "control"
            assert not value or (supervisor.in_loop and limits[link].minimum <= value <= limits[link].maximum)
        assert not supervisor.in_loop or (supervisor.armed and not supervisor.harm and path.pipeline.law.design)
        assert not undisturbed or (supervisor.in_loop and path.pipeline.tick == bench.frame)

    async def command(bench, step):
        if step == "trip":
            bench.path.command(Command("latch", "an earlier trip"))
        elif step == "design from before" and bench.unanswered:
            before = bench.path.pipeline.law.design
            bench.plan(bench.design, heard_reloads=False)
            assert bench.path.pipeline.law.design is before
        elif step == "design" and len(bench.path.site.generators) == 4:
            bench.plan(bench.design)
        elif bench.supervisor.mode == "control" and (
            step == "disarm" or (step == "arm" and bench.path.site.control.start_armed)
        ):
            await operate(bench.gateway, step)
        return False

    async def reload(bench, step):
        supervisor, site = bench.supervisor, bench.path.site
        armed, harm, state, closed = supervisor.armed, supervisor.harm, supervisor.state, supervisor.in_loop
        try:
            opens = (await bench.reload((HARMLESS | OTHERS)[step]))["opens"]
        except BadInput:
            assert step == "misspelt" and bench.path.site is site and supervisor.state == state
            return closed
        if supervisor.mode != site.gateway.mode:
            assert supervisor.armed == (step == "shadow") and not any(bench.written.values())
            return False
        if supervisor.mode == "shadow":
            return False
        assert supervisor.harm == harm and supervisor.armed <= armed
        assert (armed and not supervisor.armed) == any("disarmed" in why for why in opens)
        assert not (opens and step in HARMLESS)
        if any("disarmed" in why or "new design" in why for why in opens):
            assert not supervisor.in_loop and not any(bench.written.values())
        return closed and not opens

    with tempfile.TemporaryDirectory() as folder:
        asyncio.run(run(Path(folder)))
