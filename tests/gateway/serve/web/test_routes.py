import asyncio
import json
import math
import shutil
import socket
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from tests.gateway.serve.web.serving import fetch
from tests.gateway.serve.web.snapshots import HOSTILE, NOW_S, closed_loop, field_site, trace
from tests.gateway.worker.rating import DESIGN
from tests.tools.report.days import DAY_S, write_days
from wadc.gateway.host.child import Child
from wadc.gateway.host.server_process import CannotListen
from wadc.gateway.messages.status import GeneratorStatus, SourceStatus, Trace
from wadc.gateway.serve.operator.summary import summary
from wadc.gateway.serve.web import history, page


def get_json(served, path):
    code, text = served.get(path)
    assert code == 200
    return json.loads(text, parse_constant=lambda word: pytest.fail(f"{word} is not JSON"))


def test_status_has_the_promised_keys_and_is_always_json(served):
    odd = GeneratorStatus("G1", np.True_, "", math.nan, np.float32("inf"))
    served.send(closed_loop(generators=[odd], trace=Trace([NOW_S], {"G1": [math.nan]})))
    document = get_json(served, "api/status")
    assert document["control"].items() >= {"active": True, "generators": ["G1"], "state": "active"}.items()
    assert document["modes"][0].items() >= {"damping_pct": 2.1, "closed_loop_damping_pct": 17.0}.items()
    assert document["generators"] == [{"name": "G1", "good": True, "detail": "", "power_mw": None, "voltage_pu": None}]
    assert get_json(served, "page/feed")["traces"][0]["swing_hz"] == {"G1": [None]}


def test_every_route_says_so_when_snapshots_stop(served):
    served.send(closed_loop())
    assert served.get("healthz") == served.get("readyz") == (200, "ok\n")
    assert "wadc_control_active 1" in served.get("metrics")[1]

    served.now_s = 7.0
    silence = "the frame path has not reported for 7 s"
    assert served.get("healthz") == served.get("readyz") == (503, f"{silence}\n")
    document = get_json(served, "api/status")
    assert document["stale"] and document["modes"][0]["stale"]
    assert document["verdicts"]["loop"]["title"] == "Unknown" and not document["actuators"][0]["in_loop"]
    assert "good" not in [verdict["level"] for verdict in document["verdicts"].values()]
    assert document["control"].items() >= {"active": False, "generators": [], "reason": silence}.items()
    metrics = served.get("metrics")[1]
    assert "wadc_status_age_seconds 7.0" in metrics
    assert "wadc_control_active" not in metrics

    served.send(closed_loop())
    assert served.get("healthz")[0] == 200


def test_json_page_metrics_and_summary_give_one_figure_once_the_loop_has_opened(served):
    served.send(closed_loop(state="disarmed", active=False, in_loop=[]))
    document = get_json(served, "api/status")
    for shown in (document, get_json(served, "page/feed")["status"]):
        expected = {"damping_now_pct": 2.1, "closed_loop_damping_pct": None, "level": "alarm", "age_s": 1.5}
        assert shown["modes"][0].items() >= expected.items()
        assert shown["verdicts"]["grid"]["text"] == shown["alarms"][0]["text"] == "0.57 Hz mode has 2.1 % damping"
    assert 'wadc_mode_damping_now_ratio{mode="m1"} 0.021' in served.get("metrics")[1]
    assert "  0.570 Hz  critical    damping 2.1 %, as of 2 s ago" in summary(document)


def test_a_record_opens_as_its_replay_report_and_nothing_else_does(served, tmp_path):
    record = Path(shutil.copy(next((Path(__file__).parents[2] / "state/version-1/events").iterdir()), tmp_path))
    (tmp_path / "000002-cut-pause.npz").write_bytes(record.read_bytes()[:1000])
    (tmp_path / "window.npz").write_bytes(record.read_bytes())
    served.send(closed_loop(events_dir=tmp_path))
    code, text = served.get(f"records/{record.name}")
    assert code == 200 and "<h2>Swings and setpoints</h2>" in text
    code, text = served.get("records/000002-cut-pause.npz")
    assert code == 422 and "000002-cut-pause.npz" in text and str(tmp_path) not in text
    for name in ("window.npz", "000003-gone-trip.npz", f"..%2F{tmp_path.name}%2F{record.name}"):
        assert served.get(f"records/{name}")[0] == 404
    assert served.get("records")[0] == 200 and served.get("page/rows/records?before=last")[0] == 400


def test_a_field_site_in_json_words_and_metrics(served):
    served.send(field_site(state="standby", proposed=DESIGN))
    document = get_json(served, "api/status")
    assert document["control"]["proposed"]["hash"] == DESIGN.digest
    expected = {"name": "STATCOM", "generator": None, "unit": "Mvar", "setpoint": 12.5, "setpoint_mw": None}
    assert document["actuators"][0].items() >= expected.items()
    text = "\n".join(summary(document))
    for words in ("AVR  +0.0120 pu", f"{DESIGN.digest} on G1 awaits approval", "identified: STATCOM", "AVR: too weak"):
        assert words in text
    metrics = served.get("metrics")[1]
    assert "wadc_design_awaiting_approval 1.0" in metrics and "wadc_model_age_seconds 90.0" in metrics


def test_alive_is_not_ready(served):
    assert served.get("healthz") == (503, "the frame path has not reported yet\n")
    served.send(closed_loop(ready=False, sources=[SourceStatus("pdc")]))
    assert served.get("healthz")[0] == 200
    assert served.get("readyz") == (503, "no source is connected\n")


def test_nothing_can_be_written_and_only_the_page_can_be_read(served):
    served.send(closed_loop())
    for method in ("POST", "PUT", "DELETE"):
        assert fetch(served.url + "api/status", method, b"{}")[0] == 405
    assert served.get("page/..%2Froutes.py")[0] == 404
    assert served.get("page/feed?after=soon")[0] == 400


def test_a_browser_gets_each_piece_of_history_once_and_the_history_is_bounded(served):
    status = closed_loop()
    for now_s in NOW_S + np.arange(400):
        served.send(replace(status, time_s=now_s, estimate_s=now_s // 5 * 5, trace=trace(now_s)))
    first = get_json(served, "page/feed")
    assert first["traces"][-1]["time_s"] - first["traces"][0]["time_s"] == history.TRACE_S
    assert len(first["trend"]) == 80

    served.send(closed_loop(NOW_S + 400, estimate_s=NOW_S + 395))
    after = first["traces"][-1]["number"]
    second = get_json(served, f"page/feed?history={first['history']}&after={after}")
    assert ([trace["time_s"] for trace in second["traces"]], second["trend"]) == ([NOW_S + 400], [])
    assert len(get_json(served, f"page/feed?history=of-an-earlier-process&after={after}")["trend"]) == 80


def test_a_large_fleet_is_shown_worst_first(served):
    fleet = [SourceStatus(f"pmu{index}", True, completeness=1.0, quality=1.0) for index in range(2000)]
    fleet[1500].quality, fleet[1999] = 0.5, SourceStatus(HOSTILE)
    served.send(closed_loop(sources=fleet))
    shown = get_json(served, "page/feed")["status"]
    assert [source["fault"] for source in shown["sources"]] == ["down", "bad data"] + [""] * (page.MAX_SOURCES - 2)
    assert (shown["sound_source_count"], shown["source_count"]) == (1998, 2000)
    assert len(get_json(served, "api/status")["sources"]) == 2000


def test_the_process_names_a_port_that_is_taken():
    async def first_message(port):
        messages = asyncio.Queue()
        child = Child("web", "wadc.gateway.serve.web.server:serve", ("127.0.0.1", port), messages.put_nowait)
        running = asyncio.create_task(child.run())
        message = await messages.get()
        running.cancel()
        await asyncio.wait([running])
        return message

    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        message = asyncio.run(first_message(port))
    assert message == CannotListen(f"cannot listen on 127.0.0.1:{port}: Address already in use")


def test_the_trend_reaches_back_a_week_through_the_archive(served, tmp_path):
    served.send(closed_loop())
    assert "needs an [archive]" in get_json(served, "page/trend?span_s=604800")["reason"]
    assert served.get("page/trend?span_s=1e99")[0] == 400
    write_days(tmp_path)
    served.send(closed_loop(DAY_S + 6 * 86400, archive_dir=tmp_path))
    week = get_json(served, "page/trend?span_s=604800")
    by_hour = {(entry["time_s"] - DAY_S) // 3600: entry for entry in week["trend"]}
    assert (by_hour[1]["acting"], by_hour[1]["modes"][0]["closed_loop_damping_pct"]) == (False, None)
    assert (by_hour[7]["acting"], by_hour[7]["modes"][0]["closed_loop_damping_pct"]) == (True, 16)
    assert 21 not in by_hour and get_json(served, "page/trend?span_s=86400")["trend"] == []

    next(tmp_path.glob("modes/*/*.parquet")).write_bytes(b"cut")
    served.send(closed_loop(DAY_S + 6.1 * 86400, archive_dir=tmp_path))
    assert "cannot be read" in get_json(served, "page/trend?span_s=604800")["reason"]
