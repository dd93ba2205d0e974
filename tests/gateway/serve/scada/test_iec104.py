"""IEC 104: c104 as the master and tshark as the judge of the frames, then the rules, one ASDU at a time."""

import asyncio
import json
import os
import struct
import sys
import time
from contextlib import asynccontextmanager
from dataclasses import replace
from datetime import UTC, datetime
from importlib.util import find_spec
from pathlib import Path

import pytest

from tests import needs
from tests.actuator_bridge.simulated import running, until
from tests.c37118.packets import pcap, tcp
from tests.c37118.test_tshark import tshark
from tests.gateway.loop.closed import site
from tests.gateway.serve.scada.test_scada import closed_loop, journal
from tests.gateway.service.test_web_link import free_port
from tests.gateway.service.unplugged import unplugged
from wadc.cli.check import check
from wadc.gateway.host.listener import listen
from wadc.gateway.loop.pipeline import Command
from wadc.gateway.serve.points import Sample, point_table
from wadc.gateway.serve.scada import point_list
from wadc.gateway.serve.scada.outstation import Answer, Order, Outcome, Outstation
from wadc.gateway.service.scada_link import Iec104Link
from wadc.site.scada import Iec104
from wadc.support.errors import BadInput

if not (find_spec("hat") and find_spec("c104")):
    needs.absent("hat-drivers or c104 is not installed")

from wadc.gateway.serve.scada.iec104 import server
from wadc.gateway.serve.scada.iec104.readings import Readings
from wadc.gateway.serve.scada.iec104.requests import Requests

HEARTBEAT, STATE, MODE_1_HZ, MODE_3_HZ, SETPOINT, READBACK = 1000, 1001, 1010, 1022, 1100, 1102
ARMED, TRIPPED, STALE, IN_LOOP = 10049, 10051, 10054, 11665
NOON_S = 1_800_014_400.0
CONFIRMED, ENDED, REFUSED = 7, 10, 0x40 | 7  # causes of transmission
START, STARTED = bytes.fromhex("680407000000"), bytes.fromhex("68040b000000")


@asynccontextmanager
async def c104_master(port):
    command = sys.executable, Path(__file__).with_name("c104_master.py"), str(port)
    process = await asyncio.create_subprocess_exec(*command, stdin=-1, stdout=-1, env=os.environ | {"TZ": "UTC"})

    async def ask(*call):
        process.stdin.write(json.dumps(call).encode() + b"\n")
        while not (line := await process.stdout.readline()).startswith(b"answer"):
            assert line
        return json.loads(line.removeprefix(b"answer"))

    try:
        yield ask
    finally:
        process.kill()
        await process.wait()


def test_c104_reads_and_commands_the_gateway_through_its_process_and_tshark_finds_no_fault(tmp_path, monkeypatch):
    monkeypatch.setenv("TZ", "EST5")  # time tags are in UTC, whatever the host's zone
    port, statuses = free_port(), [closed_loop()]

    async def report(link):
        while True:
            link.on_status(statuses[-1])
            await asyncio.sleep(0.1)

    async def run(gateway):
        supervisor = gateway.event_log.supervisor
        link = Iec104Link(*Iec104Link.wanted(gateway.context.site), gateway.context)
        async with running(link):
            await link.started()
            reporting = asyncio.create_task(report(link))
            async with c104_master(port) as ask:

                async def points(address, value):
                    while (found := await ask("points")).get(str(address), {}).get("value") != value:
                        assert not link.child.restarts
                    return {int(address): point for address, point in found.items()}

                assert await ask("interrogate")
                seen = await points(IN_LOOP, True)
                assert [seen[at]["value"] for at in (STATE, ARMED, MODE_1_HZ, SETPOINT)] == [6, True, 0.5, -2.5]
                assert [seen[at]["good"] for at in (STATE, SETPOINT, READBACK, MODE_3_HZ)] == [True, True, False, False]
                statuses.append(replace(closed_loop(), time_s=NOON_S + 0.125, state="tripped"))
                seen = await points(TRIPPED, True)
                assert (seen[STATE]["value"], seen[TRIPPED]["time_s"]) == (8, NOON_S + 0.125)
                assert await ask("test") and not await ask("clock")

                assert await ask("command", "C_SC_NA_1", False) and not supervisor.armed
                assert not await ask("command", "C_DC_TA_1", True, False, 60) and not supervisor.armed
                assert await ask("command", "C_DC_TA_1", True) and supervisor.armed
                assert await ask("command", "C_SC_TA_1", False) and not supervisor.armed
                assert await ask("command", "C_DC_NA_1", True, True) and supervisor.armed
                gateway.path.command(Command("latch", "growth"))
                assert not await ask("command", "C_DC_TA_1", True) and supervisor.state == "tripped"

                reporting.cancel()
                seen = await points(STALE, True)
                while [at for at, point in seen.items() if point["good"]] != [STALE]:
                    seen = await points(STALE, True)
                return [bytes.fromhex(frame) for frame in await ask("frames")]

    table = {"listen": f"127.0.0.1:{port}", "common_address": 7, "commands": "arm", "clients": ["127.0.0.1"]}
    with unplugged(tmp_path, iec104=table) as gateway:
        frames = asyncio.run(run(gateway))
        assert journal(gateway)[:3] == [
            "disarm: disarmed by SCADA client 127.0.0.1",
            "scada: arm refused to SCADA client 127.0.0.1: its time tag, read as UTC, is 60 s old",
            "arm: armed by SCADA client 127.0.0.1",
        ]
    packets = [tcp(sum(map(len, frames[:k])), frame, port=2404) for k, frame in enumerate(frames)]
    (path := tmp_path / "iec104.pcap").write_bytes(pcap(packets))
    assert not tshark(path, "-Y", "_ws.malformed || _ws.expert.severity >= warning || !iec60870_104")
    types = tshark(path, "-T", "fields", "-e", "iec60870_asdu.typeid").split()
    assert set(map(int, types)) == {1, 13, 30, 36, 45, 46, 58, 59, 100, 103, 107}


def asdu(kind, body=b"", address=1, cause=6, station=1):
    return struct.pack("<BBBBH", kind, 1, cause, 9, station) + address.to_bytes(3, "little") + body


def command(on, select=False, tag_s=None, invalid=False, **more):
    body = bytes([(2 if on else 1) | select << 7])
    if tag_s is not None:
        at = datetime.fromtimestamp(tag_s, UTC)
        body += struct.pack(
            "<H5B", 1000 * at.second, at.minute | invalid << 7, at.hour, at.day, at.month, at.year % 100
        )
    return asdu(46 if tag_s is None else 59, body, **more)


INTERROGATE = asdu(100, b"\x14", 0)


class Station:
    """The server's parts in simulated time, before a gateway that does all that it is told."""

    def __init__(self, commands="arm", client="127.0.0.1"):
        self.now_s, self.orders, self.refusals = NOON_S, [], []
        self.table = Iec104(commands=commands, clients=["127.0.0.1"])
        self.outstation = Outstation(self.table.orders, self.table.clients, self.hear, lambda: self.now_s)
        self.readings = Readings()
        self.requests = Requests(self.table, self.outstation, self.readings, client, lambda: self.now_s)

    def hear(self, message):
        if isinstance(message, Order):
            self.orders.append(message.command)
            self.outstation.on_message(Answer(message.ticket, Outcome.DONE))
        else:
            self.refusals.append(message.why)

    def ask(self, request):
        return asyncio.run(self.requests.replies(request))

    def causes(self, request):
        return [reply[2] for reply in self.ask(request)]

    def changes(self, after_s, status=None):
        self.now_s += after_s
        if status:
            self.outstation.on_message(Sample.of(status))
        return {each.address: each for each in self.readings.changes(self.outstation.values(), self.now_s)}


@pytest.mark.parametrize(
    ("request_", "why"),
    [
        (command(True, tag_s=NOON_S - 11), "11 s old"),
        (command(False, tag_s=NOON_S - 11), "11 s old"),
        (command(True, tag_s=NOON_S + 3600), "3600 s ahead"),
        (command(True, select=True, tag_s=NOON_S - 11), "11 s old"),
        (command(True), "age is not known"),
        (command(True, tag_s=NOON_S, invalid=True), "age is not known"),
        (asdu(59, b"\x02" + bytes(7)), "no time"),
        (asdu(46, b"\x03"), "neither ON nor OFF"),
        (command(True, tag_s=NOON_S, cause=0x86), "a test"),
    ],
)
def test_a_command_that_is_old_or_may_be_is_refused_and_journalled(request_, why):
    station = Station()
    assert [cause & 0x7F for cause in station.causes(request_)] == [REFUSED]
    assert not station.orders and why in station.refusals[0]


def test_a_selection_serves_once_for_the_same_command_and_not_for_long():
    station, cancel = Station(), command(True, cause=8)
    for between, wait_s, expected in ([], 9, [CONFIRMED, ENDED]), ([], 11, [REFUSED]), ([cancel], 0, [REFUSED]):
        assert station.causes(command(True, select=True)) == [CONFIRMED]
        assert [station.causes(each) for each in between] == [[9]] * len(between)
        station.now_s += wait_s
        assert (station.causes(command(True)), station.causes(command(True))) == (expected, [REFUSED])
    assert [station.causes(each) for each in (command(False, select=True), command(True))] == [[CONFIRMED], [REFUSED]]
    assert station.orders == ["arm"]


@pytest.mark.parametrize(
    ("commands", "client", "on"),
    [("none", "127.0.0.1", False), ("arm", "127.0.0.2", False), ("disarm", "127.0.0.1", True)],
)
def test_the_site_file_decides_who_may_command(commands, client, on):
    station = Station(commands, client)
    for select in (True, False):
        assert station.causes(command(on, select, NOON_S)) == [REFUSED]
    assert not station.orders and len(station.refusals) == 2


def test_odd_requests_are_mirrored_with_their_cause_and_command_nothing():
    station = Station()
    causes = {
        asdu(50, bytes(5)): 44,
        asdu(200): 44,
        command(False, cause=3): 45,
        command(False, cause=0x46): 45,
        asdu(100, b"\x14", 0, cause=8): 45,
        command(False, station=2): 46,
        command(False, station=0xFFFF): 46,
        command(False, address=2): 47,
        asdu(102, address=5, cause=5): 47,
        asdu(100, b"\x15", 0): 7,
    }
    for request, cause in causes.items():
        assert station.ask(request) == [request[:2] + bytes([0x40 | cause]) + request[3:]]
    for garbled in (b"\x2e", command(False)[:-1], command(False) + b"\0", b"\x2e\x02" + command(False)[2:]):
        with pytest.raises(ValueError):
            station.ask(garbled)
    assert not station.orders


def test_an_interrogation_gives_every_point_to_whoever_asked_and_a_read_gives_one():
    station = Station()
    station.changes(0, closed_loop())
    first, *data, last = station.ask(asdu(100, b"\x14", 0, station=0xFFFF))
    assert (first, last) == (asdu(100, b"\x14", 0, cause=CONFIRMED), asdu(100, b"\x14", 0, cause=ENDED))
    assert {each[2:6] for each in data} == {b"\x14\x09\x01\x00"}
    assert len({each[6:9] for each in data}) == len(point_table((("G1", "MW"),)))
    assert station.ask(asdu(102, b"", SETPOINT, 5)) == [asdu(13, struct.pack("<fB", -2.5, 0), SETPOINT, 5)]


def test_flags_codes_and_quality_go_at_once_and_measurements_once_a_second():
    def moved(setpoint, **more):
        status = replace(closed_loop(), **more)
        status.actuators[0].setpoint = setpoint
        return status

    station = Station()
    station.changes(0, closed_loop())
    assert station.changes(0.25, moved(1, state="paused", armed=False)).keys() == {STATE, ARMED}
    assert station.changes(0.25, moved(2)).keys() == {STATE, ARMED}
    changes = station.changes(0.5, moved(3))
    assert changes.keys() == {HEARTBEAT, SETPOINT} and changes[SETPOINT].value == 3
    assert station.changes(0.25, moved(3, data_lost=True))[MODE_1_HZ].invalid
    stale = station.changes(2.1)
    assert stale[STATE][2:] == (6, True, True) and stale[STALE][2:] == (True, False, False)
    assert station.changes(0.25, replace(closed_loop(), actuators=[]))[SETPOINT].invalid


def test_a_master_that_breaks_the_protocol_or_falls_behind_is_dropped_and_the_next_is_served(monkeypatch):
    monkeypatch.setattr(server, "MAX_UNSENT", 100)

    def numbered(*asdus):
        return b"".join(struct.pack("<BBHH", 0x68, 4 + len(each), 2 * k, 0) + each for k, each in enumerate(asdus))

    async def run():
        serving = server.Iec104Server(station.table, station.outstation)
        async with await listen(serving.protocol, "127.0.0.1", 0) as listening:
            for sent in (
                b"GET / HTTP/1.1\r\n\r\n",
                numbered(command(False)),  # before the link is started
                START + numbered(command(False)[:-1]),
                START + numbered(*[INTERROGATE] * 5),  # and it acknowledges nothing
            ):
                reader, writer = await asyncio.open_connection(*listening.sockets[0].getsockname())
                writer.write(sent)
                began_s = time.monotonic()
                await reader.read()
                assert time.monotonic() - began_s < server.LINK["response_timeout"] and not station.orders
                writer.close()
            reader, writer = await asyncio.open_connection(*listening.sockets[0].getsockname())
            writer.write(START + numbered(command(False)))
            assert await reader.readexactly(6) == STARTED and (await reader.readexactly(16))[8] == CONFIRMED
            writer.close()
            await until(lambda: not serving._masters)

    station = Station()
    asyncio.run(run())
    assert station.orders == ["disarm"]


def test_check_lists_the_addresses_and_names_a_missing_extra(monkeypatch, capsys, tmp_path):
    plant = site(iec104={"commands": "disarm", "clients": ["192.0.2.7"]})
    monkeypatch.setattr("wadc.tools.commission.site_check.load_site", lambda path: plant)
    check(tmp_path, points=True)
    lines = capsys.readouterr().out.splitlines()
    assert 'input 3,bit 1,armed,10049,"M_SP_NA_1, M_SP_TB_1"' in lines
    assert lines[-1].startswith(",,OFF to disarm; only from 192.0.2.7,1,")
    monkeypatch.setattr(point_list, "find_spec", lambda name: None)
    with pytest.raises(BadInput, match=r"wadc\[iec104\]"):
        check(tmp_path)


def test_the_largest_site_s_addresses_differ_and_fit_two_bytes():
    table = point_table(tuple((str(k), "MW") for k in range(200)))
    addresses = {point_list.object_address(point) for point in table}
    assert len(addresses) == len(table) < server.MAX_UNSENT / 4 and max(addresses) < 65536
