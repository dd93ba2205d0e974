import json
import re
import socket
import tomllib
from collections import Counter
from dataclasses import replace

import pytest
from typer.testing import CliRunner

from tests.c37118.packets import pcap, udp
from tests.c37118.samples import cfg, data, free_port, simple
from tests.tools.commission.sources.streaming import streaming
from wadc.c37118 import load_config
from wadc.cli import build_app
from wadc.site import load_site, parse_site
from wadc.support.errors import BadInput, JobFailed
from wadc.tools.commission.sources.advice import advise
from wadc.tools.commission.sources.starter import Target, starter_site

CONFIG = simple()


def values(tick):
    return [0, 11547, 0.5, float("nan"), 0, 50.01, 0]


def wadc(*arguments):
    result = CliRunner().invoke(build_app(arguments[0]), list(map(str, arguments)))
    assert isinstance(result.exception, BadInput | JobFailed | None), result.exception
    return result


def test_probe_prints_the_configuration_and_as_many_frames_as_asked():
    with streaming(CONFIG, values, header="Bay 12") as url:
        printed = wadc("probe", url, "--idcode", 7, "--frames", 3, "--json", "--header").stdout
    records = [json.loads(line) for line in printed.splitlines()]
    assert [record["type"] for record in records] == ["cfg2", "data", "data", "data", "header"]
    assert records[1]["stations"][0]["phasors"] == [
        {"name": "V1", "magnitude": 11547, "angle_deg": pytest.approx(28.6479)},
        {"name": "I1", "magnitude": None, "angle_deg": None},
    ]


def test_probe_tells_history_from_a_wrong_clock():
    with streaming(CONFIG, values, history_s=300) as replaying, streaming(CONFIG, values, late_s=-18) as early:
        assert "replaying its history" in wadc("probe", replaying, "--idcode", 7).stdout
        assert "ahead of this host's clock" in wadc("probe", early, "--idcode", 7).stdout


def test_a_saved_configuration_reads_a_spontaneous_sender_and_its_site_file_loads(tmp_path):
    stored, site = tmp_path / "pmu.cfg", tmp_path / "site.toml"
    with streaming(CONFIG, values) as url:
        assert wadc("probe", url, "--idcode", 7, "--frames", 0, "--save-config", stored).exit_code == 0
        assert "exists already" in str(wadc("probe", url, "--idcode", 7, "--save-config", stored).exception)
    assert load_config(stored) == CONFIG
    with streaming(CONFIG, values, udp_port=free_port()) as url:
        assert "--save-config" in str(wadc("probe", url, "--idcode", 7, "--timeout-s", 0.3).exception)
        assert "uses IDCODE 7" in str(wadc("probe", url, "--idcode", 8, "--timeout-s", 0.3).exception)
        assert "11547.000" in wadc("probe", url, "--idcode", 7, "--config", stored, "--write-site", site).stdout
    assert [(source.url, source.config_file) for source in load_site(site).sources] == [(url, stored)]


def test_probe_fails_with_advice_and_refuses_bad_arguments():
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        url = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        failure = wadc("probe", url, "--idcode", 7).exception
        assert isinstance(failure, JobFailed)
        assert "connection refused\nWhat to try:" in str(failure)
        for arguments in (["pmu:4712"], [url, "--sender", "x"], [url, "--config", "absent.cfg"]):
            assert isinstance(wadc("probe", *arguments, "--idcode", 7).exception, BadInput)


@pytest.mark.parametrize(
    ("url", "drops", "configured", "expected"),
    [
        ("tcp://pmu", {}, False, "ignores a wrong one in silence"),
        ("tcp://pmu", {}, True, "?data=udp://"),
        ("tcp://pmu", {"garbage": 3}, False, "another protocol"),
        ("udp://pmu", {}, False, "no configuration over UDP"),
        ("udp://pmu", {"foreign_sender": 9}, False, "--sender"),
        ("multicast://239.1.1.1", {}, False, "--interface"),
    ],
)
def test_advice_follows_what_was_heard(url, drops, configured, expected):
    assert expected in " ".join(advise(url, "no data for 5 s", Counter(drops), (), configured))


@pytest.mark.parametrize(
    ("names", "voltage"),
    [(("VA", "VB", "VC", "V1", "I1"), ["V1"]), (("VAPM", "VBPM", "VCPM", "IA"), ["VAPM", "VBPM", "VCPM"])],
)
def test_the_starter_files_tables_work_once_uncommented(names, voltage, tmp_path):
    station = replace(simple(names=names).stations[0], name='Süd "1"')
    config = replace(CONFIG, stations=[station, replace(station, idcode=8)])
    opening, source = starter_site(Target("tcp://pmu", 7), config, tmp_path / "site.toml", None).split("[[source]]")
    filled = re.sub("^# ?", "", source, flags=re.MULTILINE).replace("= 0 ", "= 1 ")
    site = parse_site(tomllib.loads(f"{opening}[[source]]{filled}"))
    assert [(g.station, g.station_idcode, g.voltage.names) for g in site.generators] == [
        ('Süd "1"', idcode, voltage) for idcode in (7, 8)
    ]


def test_a_devices_names_stay_text(tmp_path):
    config = replace(CONFIG, stations=[replace(CONFIG.stations[0], name="A\n[x]\x1b[2J\x7f")])
    assert list(tomllib.loads(starter_site(Target("tcp://pmu", 7), config, tmp_path, None))) == [
        "version",
        "gateway",
        "archive",
        "source",
    ]
    (tmp_path / "raw").write_bytes(cfg(config) + data(config))
    assert wadc("decode", tmp_path / "raw").stdout.replace("\n", "").isprintable()


def test_decode_prints_json_counts_and_one_stream(tmp_path):
    path, other = tmp_path / "two.pcap", simple(idcode=8)
    path.write_bytes(pcap(map(udp, [cfg(CONFIG), cfg(other), data(CONFIG), data(other), data(other)])))
    assert wadc("decode", path, "--summary").stdout == "IDCODE 7: 1 cfg2, 1 data\nIDCODE 8: 2 data, 1 cfg2\n"
    records = [json.loads(line) for line in wadc("decode", path, "--json", "--idcode", 7).stdout.splitlines()]
    assert [(record["type"], record["flow"]) for record in records] == [
        (kind, "udp 192.0.2.1:4713 > 192.0.2.2:4713") for kind in ("cfg2", "data")
    ]


@pytest.mark.parametrize(
    ("content", "error", "message"),
    [
        (None, BadInput, "No such file"),
        (b"", BadInput, "no C37.118 frame"),
        (b"time,volts\n0,1\n", BadInput, "no C37.118 frame"),
        (pcap([udp(cfg(CONFIG))] * 2)[:-1], BadInput, "cut short"),
        (data(CONFIG), JobFailed, "give --config"),
    ],
    ids=["absent", "empty", "text", "cut", "no configuration"],
)
def test_decode_names_the_file_and_the_cause(tmp_path, content, error, message):
    path = tmp_path / "capture"
    if content is not None:
        path.write_bytes(content)
    failure = wadc("decode", path).exception
    assert isinstance(failure, error)
    assert str(failure).startswith(f"{path}: ")
    assert message in str(failure)
