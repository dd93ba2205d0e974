"""Plant controllers as they are, reached through the keys of a site file."""

import asyncio
import math
import struct
import time
from collections import defaultdict
from itertools import pairwise

import pytest

from tests.actuator_bridge.simulated import running, serving, simulated, until
from wadc.actuator_bridge.takeover import FOREIGN
from wadc.site.actuator import Actuator, Permissive
from wadc.site.links import Links

FRAME_S = 0.02


class Plant:
    """Any number of units, each with all addresses. `quirk(unit, request)` may give an exception code, or "silent"."""

    def __init__(self, quirk=lambda unit, request: None, deaf_s=0.0, reply_unit=None):
        self.quirk, self.deaf_s, self.reply_unit = quirk, deaf_s, reply_unit
        self.words = defaultdict(int)  # by unit, the function that reads it, and address
        self.writes, self.clients, self.connections = [], [], 0

    def put(self, function, address, value, form=">f", unit=1):
        for offset, (word,) in enumerate(struct.iter_unpack(">H", struct.pack(form, value))):
            self.words[unit, function, address + offset] = word

    def get(self, address, form=">f", unit=1):
        words = [self.words[unit, 3, address + offset] for offset in range(struct.calcsize(form) // 2)]
        return struct.unpack(form, struct.pack(f">{len(words)}H", *words))[0]

    async def start(self, host, port):
        self._server = await asyncio.start_server(self._serve, host, port)
        self.port = self._server.sockets[0].getsockname()[1]

    async def close(self):
        self._server.close()
        await until(lambda: not self.clients)

    async def _serve(self, reader, writer):
        self.clients.append(writer)
        self.connections, began_s = self.connections + 1, time.time()
        try:
            while True:
                transaction, _, length, unit = struct.unpack(">HHHB", await reader.readexactly(7))
                request = await reader.readexactly(length - 1)
                if time.time() - began_s >= self.deaf_s and (code := self.quirk(unit, request)) != "silent":
                    reply = bytes([request[0] | 0x80, code]) if code else self._execute(unit, request)
                    writer.write(struct.pack(">HHHB", transaction, 0, len(reply) + 1, self.reply_unit or unit) + reply)
        except (asyncio.IncompleteReadError, ConnectionError):
            self.clients.remove(writer)
            writer.close()

    def _execute(self, unit, request):
        function, address, count = struct.unpack_from(">BHH", request)
        if function in (1, 2):
            return bytes([function, 1, self.words[unit, function, address]])
        if function in (3, 4):
            words = [self.words[unit, function, address + offset] for offset in range(count)]
            return struct.pack(f">BB{count}H", function, 2 * count, *words)
        words = struct.unpack_from(f">{count}H", request, 6) if function == 16 else (count,)
        for offset, word in enumerate(words):
            self.words[unit, 1 if function == 5 else 3, address + offset] = word == 0xFF00 if function == 5 else word
        self.writes.append((time.time(), unit, function, address, words))
        return request[:5]


def link_to(plant, registers=None, links=None, **keys):
    table = {"generator": "G1", "url": plant.url, "limit_mw": 20.0, "registers": registers} | keys
    return (links or Links()).to_actuator(Actuator.model_validate(table), needs_readback=True)


async def drive(seconds, *links, value=lambda: 5.0):
    for _ in range(round(seconds / FRAME_S)):
        for link in links:
            link.send(value(), True)
        await asyncio.sleep(FRAME_S)


@simulated
async def test_function_6_percent_an_enable_coil_and_start_up_writes():
    startup = [{"address": 90, "value": -2}, {"table": "coil", "address": 7, "value": 1}]
    registers = {"format": "int16", "power_unit": "%", "rating": 50.0, "scale": 0.1, "write_function": 6}
    registers |= {"enable_table": "coil", "startup": startup}
    async with serving(Plant()) as plant, running(link := link_to(plant, registers)):
        await until(lambda: link.available)
        assert [write[2:] for write in plant.writes[:3]] == [(6, 90, (0xFFFE,)), (5, 7, (0xFF00,)), (6, 0, (0,))]
        await drive(0.1, link)
        assert plant.get(0, ">h") == 100 and plant.words[1, 1, 3]  # 5 of 50 MW, in tenths of a percent
        assert await link.zero(1) and not plant.words[1, 1, 3]
    assert {write[2] for write in plant.writes} == {5, 6}


@simulated
async def test_an_enable_value_and_a_slow_32_bit_heartbeat():
    registers = {"heartbeat_address": 10, "heartbeat_format": "uint32", "heartbeat_period_s": 1.0}
    registers |= {"enable_address": 2, "enable_value": 802, "disable_value": 803}
    async with serving(Plant()) as plant, running(link := link_to(plant, registers)):
        await until(lambda: link.available)
        assert plant.get(2, ">H") == 803
        await drive(5, link)
        assert plant.get(2, ">H") == 802 and link.available
        beats = [(at_s, words[0] << 16 | words[1]) for at_s, _, _, address, words in plant.writes if address == 10]
        assert len(beats) in (5, 6) and all(b[0] - a[0] >= 0.999 and b[1] == a[1] + 1 for a, b in pairwise(beats))
        assert await link.zero(1)
        async with running(rival := link_to(plant, registers)):
            await asyncio.sleep(20)
            assert (rival.detail, rival.counters.writes) == (FOREIGN, 0)


@simulated
async def test_a_cap_on_the_write_rate_costs_the_delay_that_the_design_is_told():
    async with serving(Plant()) as plant, running(link := link_to(plant, max_write_hz=7.0)):
        await until(lambda: link.available)
        began_s = time.time()
        await drive(10, link, value=lambda: time.time() - began_s)
        assert await link.zero(0.2)
    assert min(b[0] - a[0] for a, b in pairwise(plant.writes)) > 1 / 7 - 1e-3
    held = [
        (at_s - began_s, struct.unpack(">f", struct.pack(">2H", *words[:2]))[0]) for at_s, *_, words in plant.writes
    ]
    ages_s = [(a[0] + b[0]) / 2 - a[1] for a, b in pairwise(held[3:-1])]
    told = Actuator(generator="G1", url=plant.url, limit_mw=1.0, max_write_hz=7.0)
    assert sum(ages_s) / len(ages_s) - FRAME_S / 2 == pytest.approx(told.delay_s(1 / FRAME_S), abs=0.003)
    assert told.delay_s(5) == 0


@pytest.mark.parametrize("gain", [1, 0])
@simulated
async def test_a_total_readback_gives_the_modulation_and_shows_a_dead_device(gain):
    def follow(unit, request):
        plant.put(4, 0, 12 + 0.02 * (time.time() - began_s) + gain * plant.get(0))

    began_s, errors = time.time(), []
    async with serving(Plant(follow)) as plant, running(link := link_to(plant, {"readback_is_total": True})):
        await until(lambda: link.available)
        for _ in range(100):
            await drive(0.1, link, value=lambda: 5 * math.sin(math.pi * time.time()))
            errors.append(link.delivered - gain * 5 * math.sin(math.pi * link.delivered_at_s))
    assert max(map(abs, errors[50:])) < 1


@simulated
async def test_live_headroom_limits_the_setpoint_and_too_little_takes_the_actuator_out():
    registers = {"headroom_table": "input", "headroom_up_address": 10, "headroom_down_address": 12}
    async with serving(Plant()) as plant, running(link := link_to(plant, registers)):
        plant.put(4, 10, 3.0), plant.put(4, 12, 90.0)
        await until(lambda: link.available)
        await drive(0.1, link)
        assert (link.readings.lowest, link.readings.highest, plant.get(0)) == (-20, 3, 3)
        for room, why in ((0.5, "is too small"), (1.5, "is too small"), (math.nan, "has no value")):
            plant.put(4, 12, room)
            await drive(1.1, link)
            assert (link.available, link.detail, plant.get(0)) == (False, f"its headroom downwards (input 12) {why}", 0)


@pytest.mark.parametrize(
    ("keys", "value", "ready"),
    [
        ({}, 1, True),
        ({}, 7, False),
        ({}, 0xFFFF, False),
        ({"bit": 2}, 0xFFFF, False),
        ({"bit": 2}, 6, True),
        ({"values": [4, 5]}, 5, True),
        ({"values": [4, 5]}, 1, False),
    ],
)
@simulated
async def test_only_a_good_value_is_ready_or_permits(keys, value, ready):
    keys, links = {"table": "input", "address": 300} | keys, Links()
    async with serving(Plant()) as plant:
        plant.words[1, 4, 300] = value
        link = link_to(plant, {f"available_{key}": each for key, each in keys.items()}, links)
        async with running(link, permissive := links.to_permissive(Permissive(url=plant.url, **keys))):
            await asyncio.sleep(2.5)
            assert link.available == permissive.granted == ready and plant.connections == 1
            assert ready or ("reads" in link.detail and "reads" in permissive.detail)


@simulated
async def test_a_device_that_is_deaf_at_first_and_answers_as_unit_255():
    async with (
        serving(Plant(deaf_s=1.0, reply_unit=255)) as plant,
        running(link := link_to(plant, connect_delay_s=1.2)),
    ):
        await until(lambda: link.available)
        assert plant.connections == 1


@simulated
async def test_units_share_a_connection_and_a_silent_one_takes_no_other_out():
    silent, shared = set(), Links()
    async with serving(Plant(lambda unit, request: "silent" if unit in silent else None)) as plant:
        links = [link_to(plant, links=shared, unit=unit) for unit in (1, 2)]
        async with running(*links):
            await until(lambda: all(link.available for link in links))
            await drive(1, *links)
            assert plant.get(0, unit=1) == plant.get(0, unit=2) == 5
            silent.add(2)
            plant.writes.clear()
            await drive(5, *links)
            assert [link.available for link in links] == [True, False] and plant.connections == 1
            assert max(b[0] - a[0] for a, b in pairwise(plant.writes)) < 0.125
            assert all(words[3] for *_, words in plant.writes)
            silent.clear()
            await until(lambda: links[1].available)
            silent |= {1, 2}  # a broken cable: the connection must be reset, or its old setpoints would still arrive
            await drive(1, *links)
            assert plant.connections > 1


@pytest.mark.parametrize("code", [5, 6, 10, 11])
@simulated
async def test_a_busy_device_stays_in_the_loop_and_gets_its_zero(code):
    busy = []
    async with serving(Plant(lambda *_: busy and busy.pop())) as plant, running(link := link_to(plant)):
        await until(lambda: link.available)
        for _ in range(10):
            busy += [code] * 3
            await drive(0.3, link)
            assert link.available
        busy += [code] * 3
        assert await link.zero(0.3) and plant.get(0) == 0 and plant.connections == 1
        busy += [code] * 1000
        await drive(0.6, link)
        assert not link.available and f"exception {code}" in link.detail


@simulated
async def test_a_busy_answer_does_not_skip_the_check_for_another_writer():
    async with serving(Plant(lambda unit, request: 6 if request[0] == 3 else None)) as plant:
        async with running(link := link_to(plant)):
            await drive(10, link)
            assert not plant.writes and "device busy" in link.detail
            quirk, plant.quirk = plant.quirk, lambda *_: None
            await until(lambda: link.available)
            plant.quirk = quirk
            await drive(2.5, link)
        assert not link.available and plant.get(0) == 0


@pytest.mark.parametrize(
    ("registers", "setpoint", "heartbeat", "enabled", "output", "words"),
    [
        ({}, 12, 0, 0, 0, "holds 12 MW"),
        ({}, 12, 77, 1, 12, "holds 12 MW"),
        ({"readback_is_total": True}, 12, 77, 1, 11.8, "holds 12 MW"),
        ({"readback_table": "none", "startup": [{"address": 9, "value": 1}]}, 12, 77, 1, 0, "holds 12 MW"),
        ({}, 0, 0, 0, 12, "reads back 12 MW at rest"),
    ],
)
@simulated
async def test_a_schedule_is_never_overwritten(registers, setpoint, heartbeat, enabled, output, words):
    async with serving(Plant()) as plant:
        plant.put(3, 0, setpoint), plant.put(3, 2, heartbeat, ">H"), plant.put(3, 3, enabled, ">H")
        plant.put(4, 0, output)
        assert words in (await link_to(plant, registers).inspect())[0]
        async with running(link := link_to(plant, registers)):
            await drive(10, link)
            assert not plant.writes and not link.available and words in link.detail and "add" in link.detail


@simulated
async def test_a_schedule_that_comes_later_is_left_standing():
    async with serving(Plant()) as plant, running(link := link_to(plant, {"enable_table": "none"})):
        await until(lambda: link.available)
        await asyncio.sleep(2.2)
        plant.put(3, 0, 12)
        await asyncio.sleep(10)
        assert plant.get(0) == 12 and not link.available and "holds 12 MW" in link.detail


@pytest.mark.parametrize(("registers", "output"), [({}, 0.02), ({"readback_is_total": True}, 12)])
@simulated
async def test_what_a_killed_gateway_left_behind_is_taken_over(registers, output):
    async with serving(Plant()) as plant:
        plant.put(3, 0, 5), plant.put(3, 2, 4711, ">H"), plant.put(3, 3, 1, ">H"), plant.put(4, 0, output)
        async with running(link := link_to(plant, registers)):
            assert await until(lambda: link.available) < 2.1 and plant.get(0) == 0
