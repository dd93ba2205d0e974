"""The SCADA points, read and commanded by mbpoll and by raw requests, with a gateway that has no sources."""

import asyncio
import math
import re
import struct
import time
from contextlib import asynccontextmanager
from dataclasses import replace

import pytest

from tests import needs
from tests.actuator_bridge.simulated import running, until
from tests.gateway.loop.closed import site
from tests.gateway.service.test_web_link import free_port
from tests.gateway.service.unplugged import operate, unplugged
from wadc.cli.check import check
from wadc.controller.supervision.supervisor import Cause, State
from wadc.estimator import Alarm
from wadc.gateway.host.listener import listen
from wadc.gateway.loop.pipeline import Command
from wadc.gateway.messages.rated_mode import Basis, RatedMode
from wadc.gateway.messages.status import ActuatorStatus, Handling, Status
from wadc.gateway.serve import points
from wadc.gateway.serve.scada.modbus import ModbusServer, input_registers
from wadc.gateway.serve.scada.outstation import Outstation
from wadc.gateway.service.scada_link import ScadaLink
from wadc.support.errors import BadInput

DISARM, ARM = (struct.pack(">BHH", 6, 0, code) for code in (1, 2))


def mode(hertz, percent, closed_pct=None, **more):
    now = {"now_pct": closed_pct or percent, "basis": Basis.MEASURED, "now_s": 99.0, "target_pct": 10.0}
    return RatedMode(hertz, percent, (0.0, 9.0), closed_loop_damping_pct=closed_pct, **now | more)


def closed_loop():
    status = Status(100.0, 0.0, "control", "active", armed=True, active=True, data_lost=False, estimate_reason="")
    status.modes, status.estimate_s = (mode(1.125, 8.0), mode(0.5, 2.0, 17.0), mode(0.75, 0.0, kind="forced")), 97.0
    status.actuators = [ActuatorStatus("G1", -9, 9, available=True, in_loop=True, setpoint=-2.5, delivered=1e300)]
    return status


def registers(status):
    outstation = Outstation((), (), print)
    outstation.on_message(points.Sample.of(status))
    return input_registers(outstation.values())


def test_the_age_is_that_of_the_oldest_mode_served_and_a_probe_has_its_own_flag():
    status = closed_loop()
    status.modes += (mode(0.3, 4.0, now_s=80.0),)
    status.actuators = [ActuatorStatus("G1", -9, 9, available=True, probed=True)]
    values = points.Sample.of(status).by_point()
    assert values[points.ESTIMATE_AGE] == 20
    assert [point.bit for point, value in values.items() if point.register == 104 and value] == [0, 3]


async def mbpoll(port, *arguments, write=()):
    command = (needs.program("mbpoll"), "-1", "-0", "-B", "-o", "9", "-p", str(port), *arguments, "127.0.0.1", *write)
    process = await asyncio.create_subprocess_exec(*command, stdout=-1, stderr=-2)
    said = (await process.communicate())[0].decode()
    return [float(value) for value in re.findall(r"(?m)^\[\d+\]:\s+(\S+)", said)] if not process.returncode else said


async def exchange(port, *requests, unit=1, address="127.0.0.1"):
    """All in one segment, as a master with several requests in flight sends them."""
    reader, writer = await asyncio.open_connection("127.0.0.1", port, local_addr=(address, 0))
    writer.write(b"".join(struct.pack(">HHHB", k, 0, len(pdu) + 1, unit) + pdu for k, pdu in enumerate(requests)))
    replies = []
    for k in range(len(requests)):
        transaction, _, size, _ = struct.unpack(">HHHB", await reader.readexactly(7))
        replies.append(await reader.readexactly(size - 1))
        assert transaction == k
    writer.close()
    return replies


@asynccontextmanager
async def joined(gateway, clock=time.monotonic):
    """The two ends in one process."""
    (settings,) = ScadaLink.wanted(gateway.context.site)
    link = ScadaLink(settings, gateway.context)
    outstation = Outstation(settings[0].orders, settings[0].clients, link._hear, clock)
    link.child.send, link.child.run, link.listening = outstation.on_message, asyncio.Event().wait, True
    async with running(link), await listen(ModbusServer(outstation).protocol, "127.0.0.1", 0) as listening:
        yield link, listening.sockets[0].getsockname()[1]


def journal(gateway):
    return [f"{e['kind']}: {e['text']}" for e in gateway.folder.journal.recent if e["kind"] != "state"]


def test_mbpoll_reads_the_points_and_commands_the_gateway_through_its_process(tmp_path):
    port = free_port()

    async def run(gateway):
        supervisor = gateway.event_log.supervisor
        link = ScadaLink(*ScadaLink.wanted(gateway.context.site), gateway.context)
        async with running(link):
            await link.started()
            assert (await mbpoll(port, "-t3", "-r0", "-c4"))[1:] == [0, 0, 1 << points.STALE.bit]

            async def read(*arguments):
                link.on_status(closed_loop())
                return await mbpoll(port, *arguments)

            assert await read("-t3", "-r0", "-c7") == [1, 6, 0, 0b111, 2, 1, 3]
            expected = [0.5, 2, 17, 1.125, 8, math.nan, math.nan]
            assert await read("-t3:float", "-r10", "-c7") == pytest.approx(expected, nan_ok=True)
            assert await read("-t3:float", "-r100", "-c2") == pytest.approx([-2.5, math.nan], nan_ok=True)
            assert "Illegal data address" in await read("-t3", "-r100", "-c7")
            assert await mbpoll(port, "-t4", "-r0", write=["1"]) == [] and not supervisor.armed
            assert await mbpoll(port, "-t4", "-r0", write=["2"]) == [] and supervisor.armed
            gateway.path.command(Command("latch", "growth"))
            assert "failure" in await mbpoll(port, "-t4", "-r0", write=["2"]) and supervisor.state == "tripped"

    scada = {"listen": f"127.0.0.1:{port}", "commands": "arm", "clients": ["127.0.0.1"]}
    with unplugged(tmp_path, scada=scada) as gateway:
        asyncio.run(run(gateway))
        assert journal(gateway)[:2] == [
            "disarm: disarmed by SCADA client 127.0.0.1",
            "arm: armed by SCADA client 127.0.0.1",
        ]
        assert "only `wadc arm`" in journal(gateway)[2]


@pytest.mark.parametrize(
    ("commands", "client", "code", "why"),
    [
        ("none", "127.0.0.1", "1", "read-only"),
        ("none", "127.0.0.1", "2", "read-only"),
        ("arm", "127.0.0.2", "1", "not among"),
        ("arm", "127.0.0.2", "2", "not among"),
        ("disarm", "127.0.0.1", "2", 'only "disarm"'),
    ],
)
def test_a_command_that_is_not_allowed_changes_nothing_and_is_journalled(tmp_path, commands, client, code, why):
    async def run(gateway):
        async with joined(gateway) as (_, port):
            assert "Illegal function" in await mbpoll(port, "-t4", "-r0", write=[code])
            await exchange(port, *[struct.pack(">BHH", 6, 0, int(code))] * 50)

    with unplugged(tmp_path, scada={"commands": commands, "clients": [client]}) as gateway:
        if code == "2":
            gateway.path.command(Command("disarm"))
        asyncio.run(run(gateway))
        assert gateway.event_log.supervisor.armed == (code == "1")
        assert (
            len(journal(gateway)) == 10
            and "SCADA client 127.0.0.1" in journal(gateway)[0]
            and why in journal(gateway)[0]
        )


def test_odd_requests_get_their_exceptions_and_arm_nothing(tmp_path):
    answers = {
        ARM + b"\0": b"\x86\x03",
        ARM[:-1]: b"\x86\x03",
        struct.pack(">BHH", 6, 0, 3): b"\x86\x03",
        struct.pack(">BHH", 6, 1, 2): b"\x86\x02",
        struct.pack(">BHHBHH", 16, 0, 2, 4, 2, 2): b"\x90\x02",
        struct.pack(">BHHH", 22, 0, 0, 2): b"\x96\x01",
        struct.pack(">BHHHHBH", 23, 0, 1, 0, 1, 2, 2): b"\x97\x01",
        struct.pack(">BHH", 4, 0, 0): b"\x84\x03",
        struct.pack(">BHH", 4, 0, 126): b"\x84\x03",
        struct.pack(">BHH", 3, 0, 1): b"\x03\x02\0\0",
        struct.pack(">BHH", 6, 0, 0): struct.pack(">BHH", 6, 0, 0),
    }

    async def run(gateway):
        async with joined(gateway) as (_, port):
            assert await exchange(port, DISARM, *answers) == [DISARM, *answers.values()]
            assert await exchange(port, ARM, unit=2) == [b"\x86\x0b"] and not gateway.event_log.supervisor.armed
            await exchange(port, struct.pack(">BHHBH", 16, 0, 1, 2, 2))
            assert gateway.event_log.supervisor.armed
            assert await exchange(port, DISARM, unit=0) == [DISARM] and not gateway.event_log.supervisor.armed

    with unplugged(tmp_path, scada={"commands": "arm", "clients": ["127.0.0.1"]}) as gateway:
        asyncio.run(run(gateway))


def test_neither_a_late_arm_nor_an_rtu_that_arms_at_every_poll_undoes_a_disarm(tmp_path):
    behind_s = [0.0]

    async def run(gateway):
        supervisor = gateway.event_log.supervisor
        async with joined(gateway, lambda: time.monotonic() - behind_s[0]) as (_, port):
            await exchange(port, ARM, ARM, ARM)
            await operate(gateway, "disarm")
            assert await exchange(port, ARM) == [b"\x86\x01"] and not supervisor.armed
            assert await exchange(port, DISARM, ARM) == [DISARM, ARM] and supervisor.armed
            behind_s[0] = 10.0  # as if the frame path had hung with the order unread
            assert await exchange(port, DISARM, ARM) == [DISARM, b"\x86\x04"] and not supervisor.armed
            await until(lambda: "in time" in journal(gateway)[-1])

    with unplugged(tmp_path, scada={"commands": "arm", "clients": ["127.0.0.1"]}) as gateway:
        asyncio.run(run(gateway))


def test_stale_values_show_as_stale():
    def floats(words):
        return struct.unpack(f">{len(words) // 2}f", struct.pack(f">{len(words)}H", *words))

    now_s = [0.0]
    outstation = Outstation((), (), print, lambda: now_s[0])
    for _ in range(7):
        outstation.on_message(points.Sample.of(closed_loop()))
    fresh = input_registers(outstation.values())
    assert fresh[:7] == [7, 6, 0, 0b111, 2, 1, 3] and fresh[104:] == [0b011, 0]
    now_s[0] = 2.1
    words = input_registers(outstation.values())
    assert words[:9] == [7, 0, 0, 1 << points.STALE.bit, 0, 1, 65535, 0, 0] and len(words) == len(fresh)
    assert all(map(math.isnan, floats(words[10:58] + words[100:104])))
    for old in ({"data_lost": True}, {"estimate_stale": True}):
        words = registers(replace(closed_loop(), **old))
        assert (words[3] & 1, words[4]) == (0, 0) and all(map(math.isnan, floats(words[10:58])))


def test_a_shelved_alarm_leaves_the_alarm_bits_and_an_acknowledged_one_does_not():
    def flags(**handled):
        status = Status(0.0, 0.0, "monitor", alarms=(Alarm("a", "alarm", "", 0.0),), handled=handled)
        return {bit for bit in (4, 5, 8, 9) if registers(status)[3] >> bit & 1}

    seen = Handling("alarm", "ann", 0.0, "")
    assert (flags(), flags(a=seen), flags(a=replace(seen, shelved_until_s=9.0))) == ({5, 8}, {5}, {9})


def test_every_state_and_cause_has_a_code_of_its_own():
    for kind, codes in ((State, points.STATES), (Cause, points.CAUSES)):
        assert {each.value for each in kind} <= codes.keys() and len(set(codes.values())) == len(codes)


def test_no_two_points_share_a_bit_or_a_channel():
    table = points.point_table((("G1", "MW"), ("{G2}", "MW")))
    sizes = {points.Kind.FLAG: 1, points.Kind.WORD: 16, points.Kind.FLOAT: 32}
    bits = [16 * point.register + point.bit + k for point in table for k in range(sizes[point.kind])]
    channels = [point.channel for point in table if point.channel]
    assert len(set(bits)) == len(bits) and len(set(channels)) == len(channels) and max(map(len, channels)) <= 16


def test_check_prints_the_point_list(monkeypatch, capsys, tmp_path):
    plant = site(scada={"commands": "disarm", "clients": ["192.0.2.7"]})
    monkeypatch.setattr("wadc.tools.commission.site_check.load_site", lambda path: plant)
    check(tmp_path, points=True)
    lines = capsys.readouterr().out.splitlines()
    assert lines[0] == "register,type,meaning" and "input 106-107,float32,setpoint of G2 in MW" in lines
    assert lines[-1] == "holding 0,uint16,write 1 to disarm; only from 192.0.2.7"


@pytest.mark.parametrize(
    "keys", [{"commands": "arm"}, {"clients": ["rtu"]}, {"clients": ["0.0.0.0"]}, {"listen": "502"}]
)
def test_commands_need_plain_addresses(keys):
    with pytest.raises(BadInput, match="scada"):
        site(scada=keys)
