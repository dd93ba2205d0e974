import asyncio
import math
import time
from itertools import pairwise

import pytest

from tests.actuator_bridge.awkward import Awkward
from tests.actuator_bridge.simulated import EPOCH_S, modbus_link, running, serving, simulated, until
from wadc.actuator_bridge.modbus.coding import Contact
from wadc.actuator_bridge.modbus.connection import ModbusHost
from wadc.actuator_bridge.modbus.device import Device
from wadc.actuator_bridge.modbus.permissive import PolledPermissive
from wadc.actuator_bridge.modbus.registers import RegisterMap
from wadc.actuator_bridge.readings import BLIND
from wadc.actuator_bridge.takeover import FOREIGN
from wadc.actuator_bridge.timing import PAIRED

FRAME_S = 0.02


async def drive(seconds, *links):
    """Each setpoint is the time at which it was given, so a device can tell its age."""
    for _ in range(round(seconds / FRAME_S)):
        for link in links:
            link.send(time.time() - EPOCH_S, True, time.time())
        await asyncio.sleep(FRAME_S)


def ages_s(writes):
    return [write.at_s - EPOCH_S - write.mw for write in writes if write.enabled]


@simulated
async def test_setpoints_go_out_at_once_with_a_counting_heartbeat_and_are_read_back():
    acknowledged = []
    async with serving(Awkward()) as device, running(link := modbus_link(device.url, on_ack=acknowledged.append)):
        await until(lambda: link.available)
        await drive(1, link)
        assert await link.zero(1)
    assert len(ages_s(device.writes)) == len(acknowledged) == 50
    assert max(ages_s(device.writes)) < 0.001
    assert {(b.heartbeat - a.heartbeat) % 65536 for a, b in pairwise(device.writes)} == {1}
    assert (device.writes[0].mw, device.writes[0].enabled, device.writes[-1].mw, device.writes[-1].enabled) == (0,) * 4


@simulated
async def test_the_heartbeat_wraps():
    async with serving(Awkward()) as device:
        link = modbus_link(device.url)
        link._beat = 65530
        async with running(link):
            await until(lambda: link.available)
            await drive(1, link)
            assert link.available and link.delivered == 1.25 and time.time() - link.delivered_at_s < 0.15
    assert [write.heartbeat for write in device.writes[3:7]] == [65534, 65535, 0, 1]


@simulated
async def test_nothing_past_a_limit_and_nothing_that_is_not_finite_is_written():
    async with serving(Awkward()) as device, running(link := modbus_link(device.url, minimum=-3.3, maximum=29.1)):
        await until(lambda: link.available)
        for mw in (1e30, math.nan, -1e30, math.inf):
            link.send(mw, True)
            await asyncio.sleep(FRAME_S)
    high, nan, low, infinite = (write.mw for write in device.writes[1:5])
    assert 29.099 < high <= 29.1 and -3.3 <= low < -3.299 and nan == infinite == 0


@simulated
async def test_a_slow_device_gets_only_the_newest_setpoint_and_is_still_read():
    async with serving(Awkward(delay_s=0.07)) as device, running(link := modbus_link(device.url)):
        await until(lambda: link.available)
        await drive(3, link)
        assert time.time() - link.delivered_at_s < 0.4
    assert 15 < len(ages_s(device.writes)) < 45 and max(ages_s(device.writes)) <= FRAME_S + 0.001


@simulated
async def test_a_setpoint_that_waited_too_long_becomes_zero():
    async with serving(Awkward()) as device, running(link := modbus_link(device.url)):
        await until(lambda: link.available)
        device.delay_s = 0.2
        link.send(1.0, True)
        link.send(2.0, True)
        await asyncio.sleep(1)
    assert [write.mw for write in device.writes if write.enabled] == [1.0]


@simulated
async def test_a_hung_device_delays_no_other_and_wakes_to_a_zero():
    async with serving(Awkward()) as hung, serving(Awkward()) as sound:
        links = modbus_link(hung.url), modbus_link(sound.url)
        async with running(*links):
            await until(lambda: all(link.available for link in links))
            await drive(0.2, *links)
            hung.awake.clear()
            before = len(hung.writes)
            await drive(4, *links)
            assert (links[0].available, links[0].detail) == (False, "no reply within 0.4 s")
            assert not await links[0].zero(0.01)
            hung.awake.set()
            await drive(2, *links)
            assert links[0].available
    assert len(ages_s(sound.writes)) == 310 and max(ages_s(sound.writes)) < 0.001
    held, chaser, *later = hung.writes[before:]
    assert held.enabled and not chaser.enabled and chaser.at_s - held.at_s < 0.001
    assert ages_s(later) and max(ages_s(later)) < 0.001


@simulated
async def test_a_late_reply_acknowledges_nothing():
    acknowledged = []
    async with serving(Awkward()) as device, running(link := modbus_link(device.url, on_ack=acknowledged.append)):
        await until(lambda: link.available)
        await asyncio.sleep(0.01)
        device.delay_s = 0.6
        link.send(1.0, True, 111.0)
        await asyncio.sleep(0.3)
        device.delay_s = 0
        await until(lambda: link.counters.disconnects and link.available)
        await asyncio.sleep(1)
        link.send(2.0, True, 222.0)
        await asyncio.sleep(0.01)
    assert acknowledged == [222.0]


@pytest.mark.parametrize(
    ("spoil", "detail"),
    [
        (lambda reply: bytes([reply[0] ^ 1]) + reply[1:], "its transaction is"),
        (lambda reply: reply[:6] + b"\x09" + reply[7:], "its unit is 9, not 1"),
        (lambda reply: reply[:-1] + b"\x03", "its count is 3, not 4"),
        (lambda reply: reply + reply, "its transaction is"),
        (lambda reply: reply[:7] + b"\x06" + reply[8:], "its function is 6, not 16"),
        (lambda reply: reply[:9] + b"\x01" + reply[10:], "its address is 1, not 0"),
        (lambda reply: b"HTTP/1.1 400 Bad Request\r\n" * 50, "not Modbus"),
        (lambda reply: reply[:-1], "no reply"),
    ],
)
@simulated
async def test_a_wrong_reply_ends_the_connection_and_the_link_comes_back(spoil, detail):
    acknowledged = []
    async with serving(Awkward()) as device, running(link := modbus_link(device.url, on_ack=acknowledged.append)):
        await until(lambda: link.available)
        sound, device.spoil = device.spoil, spoil
        link.send(1.0, True, 1.0)
        await until(lambda: not link.available)
        assert detail in link.detail and not acknowledged
        device.spoil = sound
        assert await until(lambda: link.available) < 0.5


@simulated
async def test_refusals_are_named():
    async with serving(Awkward()) as device, running(link := modbus_link(device.url)):
        device.refused = (3, 4)
        await asyncio.sleep(2)
        assert link.available and math.isnan(link.delivered)
        assert "delivered power cannot be read" in link.detail and "another writer would go unnoticed" in link.detail
        device.refused = (16,)
        await until(lambda: not link.available)
        assert link.detail == "it refuses the write (exception 2, illegal address)"


@simulated
async def test_an_actuator_whose_needed_readback_has_no_value_is_unavailable_and_at_zero():
    async with serving(Device()) as device, running(link := modbus_link(device.url, needs_readback=True)):
        await until(lambda: link.available)
        device.delivered_mw = math.nan
        await drive(1.5, link)
        assert link.available and device.setpoint_mw(time.time())
        await drive(1, link)
        assert (link.available, link.detail, device.in_loop(time.time())) == (False, BLIND, False)
        device.delivered_mw = 0.0
        assert await until(lambda: link.available) < 1.1


@pytest.mark.parametrize(("table", "available"), [("input", False), ("none", True)])
@simulated
async def test_a_device_with_no_readback_serves_only_if_its_map_says_so(table, available):
    async with serving(Device(RegisterMap(readback_table="none"))) as device:
        link = modbus_link(device.url, RegisterMap(readback_table=table), needs_readback=True)
        async with running(link):
            await drive(3, link)
            assert link.available == device.in_loop(time.time()) == available


@simulated
async def test_the_link_writes_zero_by_itself_when_setpoints_stop():
    async with serving(Awkward()) as device, running(link := modbus_link(device.url)):
        await until(lambda: link.available)
        link.send(5.0, True)
        await until(lambda: device.writes[-1].mw == 5)
        assert await until(lambda: device.writes[-1].mw == 0) < 0.41


@simulated
async def test_an_idle_actuator_costs_a_few_requests_a_second():
    async with serving(Awkward()) as device, running(link := modbus_link(device.url)):
        await until(lambda: link.available)
        before = device.requests
        for _ in range(500):
            link.send(0.0, False)
            await asyncio.sleep(FRAME_S)
    assert 36 <= device.requests - before <= 52


@simulated
async def test_a_second_gateway_writes_nothing_until_the_first_has_gone():
    async with serving(Awkward()) as device:
        first, second = modbus_link(device.url), modbus_link(device.url)
        rival = asyncio.create_task(first.run())
        await until(lambda: first.available)
        async with running(second):
            await drive(6, second)  # the first is idle, which is when it is hardest to notice
            assert (second.available, second.detail, second.counters.writes) == (False, FOREIGN, 0)
            assert first.available and not ages_s(device.writes)
            rival.cancel()
            assert await until(lambda: second.available) < 4.1


@simulated
async def test_of_two_gateways_that_start_together_one_is_left():
    async with serving(Awkward()) as device:
        links = [modbus_link(device.url), modbus_link(device.url)]
        async with running(*links):
            await drive(10, *links)
            writes = [link.counters.writes for link in links]
            await drive(2, *links)
            assert sorted(link.counters.writes - before for link, before in zip(links, writes, strict=True)) == [0, 100]


@simulated
async def test_a_writer_that_cuts_in_is_noticed_in_the_loop():
    async with serving(Awkward()) as device, running(link := modbus_link(device.url)):
        await until(lambda: link.available)
        async with running(blind := modbus_link(device.url, RegisterMap(heartbeat_reads_back=False))):
            await until(lambda: blind.available)
            await drive(1, link, blind)
            assert (link.available, link.detail) == (False, FOREIGN)


@simulated
async def test_a_link_of_a_pair_that_wakes_from_a_hang_writes_nothing_not_even_zero():
    async with serving(Awkward()) as device, running(link := modbus_link(device.url, permitted=False, timing=PAIRED)):
        await until(lambda: link.sight.free)
        link.grant()
        await drive(1, link)
        assert link.sight.held and len(ages_s(device.writes)) == 50
        before = len(device.writes)
        asyncio.get_running_loop()._selector.now_s += 0.6
        await drive(3, link)
        assert not link.sight.held and not link.rival
    assert len(device.writes) == before


@simulated
async def test_a_read_only_link_never_writes():
    async with serving(Awkward()) as device, running(link := modbus_link(device.url, read_only=True)):
        await until(lambda: link.available)
        await drive(2, link)
        assert await link.zero(0.1) and link.delivered == 1.25
    assert device.writes == []


@simulated
async def test_scattered_registers_and_availability():
    registers = RegisterMap(
        setpoint_address=100,
        heartbeat_address=7,
        enable_address=300,
        format="int16",
        scale=0.01,
        available_table="discrete",
        available_address=4,
    )
    async with serving(Device(registers)) as device, running(link := modbus_link(device.url, registers)):
        await until(lambda: link.available)
        await drive(0.1, link)
        assert device.setpoint_mw(time.time()) == pytest.approx(time.time() - EPOCH_S - FRAME_S, abs=0.006)
        device.available = False
        await drive(0.7, link)
        assert (link.available, link.detail) == (False, "it reports itself unavailable on discrete 4")
        assert device.points["holding", 100] == device.points["holding", 300] == 0
        device.available = True
        assert await until(lambda: link.available) < 1.1


@simulated
async def test_a_device_returns_to_zero_without_a_new_heartbeat():
    async with serving(Device()) as device:
        began_s = time.time()
        device.setValues(16, 0, [0x4080, 0, 1, 1])
        await asyncio.sleep(0.4)
        device.setValues(16, 0, [0x4000, 0, 1, 1])
        assert (device.setpoint_mw(began_s + 0.45), device.setpoint_mw(began_s + 0.51)) == (2, 0)
        assert device.mean_mw(began_s, began_s + 1) == pytest.approx(0.4 * 4 + 0.1 * 2, abs=1e-3)


@pytest.mark.parametrize("contact", [Contact("coil", 9), Contact("input", 9, bit=3, inverted=True)])
@simulated
async def test_the_permissive_fails_open(contact):
    async with (
        serving(Device()) as device,
        running(permissive := PolledPermissive(ModbusHost("127.0.0.1", device.port), 1, contact)),
    ):
        await until(lambda: "cannot be read" in permissive.detail)
        for closed in (True, False, True):
            device.points[contact.table, 9] = {"coil": int(closed), "input": 0xF7 if closed else 0x08}[contact.table]
            assert await until(lambda closed=closed: permissive.granted == closed) < 0.15
        await device.close()
        assert await until(lambda: not permissive.granted) < 0.05
