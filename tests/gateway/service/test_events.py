import asyncio
import json
import time

import numpy as np
import pytest

from tests.actuator_bridge.simulated import simulated, until
from tests.gateway.service.unplugged import operate, unplugged
from tests.gateway.service.wired import confirmed, emulated, wired
from wadc.cli.events import events
from wadc.gateway.messages.status import Status
from wadc.gateway.serve.operator.summary import summary
from wadc.gateway.serve.web.document import status_json
from wadc.gateway.service.outages import OutageLog
from wadc.gateway.state.event_record import load_event
from wadc.support.errors import BadInput, JobFailed


def test_an_event_is_triggered_by_hand_and_listed_beside_a_damaged_one(tmp_path, capsys):
    with unplugged(tmp_path, record={"after_s": 2}) as gateway:
        with pytest.raises(JobFailed, match="nothing to record"):
            asyncio.run(operate(gateway, "trigger"))
        recorder, began_s = gateway.event_log.recorder, time.time()
        recorder.name_signals(["f"], ["Hz"])
        for second in range(6):
            recorder.add_signals(began_s + second, 10, np.full((10, 1), 60.0))
            recorder.tick(began_s + second)
            if second == 0:
                recorder.trigger("alarm", "a swing", began_s)
            if second == 1:
                assert asyncio.run(operate(gateway, "trigger", reason="line 7\x1b[2J switched"))["after_s"] == 2
    (tmp_path / "events" / "000002-x-trip.npz").write_bytes(b"PK")
    events(tmp_path, as_json=True)
    said = capsys.readouterr()
    (row,) = map(json.loads, said.out.splitlines())
    assert (row["kind"], row["text"], len(row["triggers"])) == ("manual", "by ann: line 7 switched", 2)
    assert len(load_event(row["file"]).signals.time_s) == 40 and "000002-x-trip.npz: truncated" in said.err
    events(tmp_path, journal=True, last=2)
    assert [line.split()[1] for line in capsys.readouterr().out.splitlines()] == ["trigger", "record"]
    with pytest.raises(BadInput, match="--reason needs --trigger"):
        events(tmp_path, reason="why")


def test_the_journal_tells_when_the_data_ended_and_when_it_came_back(tmp_path):
    with unplugged(tmp_path) as gateway:
        for time_s, age_s in ((1, None), (2, 0.1), (12, 2), (13, 3), (70, 0.1), (71, 0.1)):
            gateway.event_log.report(Status(time_s, 0, "control", data_lost=age_s != 0.1, data_age_s=age_s))
        told = [(entry["time_s"], entry["text"]) for entry in gateway.folder.journal.recent if entry["kind"] == "data"]
    assert told == [(10, "no usable data from any source"), (70, "data is back after 60 s")]


def test_an_outage_gives_two_entries_however_it_flaps_and_however_many_share_it():
    told = []
    outages = OutageLog("source", lambda time_s, kind, text, *level, **fields: told.append((time_s, text)))
    for second in range(60):
        flaps = "connecting" if second < 2 else "no answer" if 10 <= second <= 30 and second % 5 == 0 else ""
        fleet = {f"p{k}": "refused" for k in range(12) if 45 <= second < 47}  # and then a reload takes them out
        outages.follow(second, {"pdc": flaps} | fleet)
    assert told == [
        (10, "pdc: unavailable (no answer)"),
        (40, "pdc: back, after an outage of 20 s"),
        (45, "p0, p1, p2, p3, p4, p5, p6, p7, p8, p9 and 2 more: unavailable (refused)"),
    ]


@simulated
async def test_a_tested_actuator_is_not_in_the_loop_and_a_failure_is_an_event(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    async with emulated(rate_hz=10) as (fleet, tables), wired(tables) as gateway:

        def told(kind):
            return [entry["text"] for entry in gateway.folder.journal.recent if entry["kind"] == kind]

        testing = asyncio.create_task(confirmed(gateway, "test-actuator", generator="G1"))
        await until(lambda: gateway.path.pipeline.output.setpoints.any(), 30)
        status = status_json(gateway.status(time.time()))
        assert [each["name"] for each in status["actuators"] if each["probed"]] == ["G1"]
        assert not any(each["in_loop"] for each in status["actuators"])
        assert status["verdicts"]["loop"]["text"] == "testing G1" and "being probed" in "\n".join(summary(status))
        testing.cancel()
        assert told("actuator") == told("source") == []

        await fleet.close()
        await until(lambda: "G4" in str(told("actuator")) and told("source"), 10)
        assert all(": unavailable (" in text for text in told("actuator") + told("source"))
