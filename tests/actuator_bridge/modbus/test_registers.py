import asyncio
import math
import re
import time
import tomllib
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.actuator_bridge.simulated import modbus_link, running, serving, until
from tests.needs import program
from wadc.actuator_bridge.modbus.coding import Coding
from wadc.actuator_bridge.modbus.connection import ModbusHost
from wadc.actuator_bridge.modbus.device import Device
from wadc.actuator_bridge.modbus.driver import ModbusDriver
from wadc.actuator_bridge.modbus.registers import RegisterMap
from wadc.actuator_bridge.modbus.url import parse_url
from wadc.actuator_bridge.timing import Timing
from wadc.site import parse_site
from wadc.support.errors import BadInput

# The keys, mbpoll's type (-B is the high word first), and the count that stands for −12.5 MW.
MAPS = [
    ({}, ["float", "-B"], -12.5),
    ({"word_order": "little", "power_unit": "kW", "sign": -1}, ["float"], 12500),
    ({"format": "int32", "power_unit": "W"}, ["int", "-B"], -12_500_000),
    ({"format": "int32", "word_order": "little", "power_unit": "kW", "scale": 0.1}, ["int"], -125_000),
    ({"format": "int16", "scale": 0.01, "setpoint_address": 40070, "readback_address": 500}, [], 65536 - 1250),
]


async def mbpoll(device, table, kind, address, *values):
    table_and_type = f"{table}:{kind[0]}" if kind else table
    options = [
        "-0",
        "-1",
        "-p",
        device.port,
        "-r",
        address,
        "-t",
        table_and_type,
        *kind[1:],
        "127.0.0.1",
        "--",
        *values,
    ]
    process = await asyncio.create_subprocess_exec(program("mbpoll"), *map(str, options), stdout=-1, stderr=-2)
    output = (await process.communicate())[0].decode()
    assert process.returncode == 0, output
    return None if values else float(re.search(rf"\[{address}\]:\s+(\S+)", output)[1])


@pytest.mark.parametrize(("keys", "kind", "count"), MAPS)
def test_mbpoll_agrees_on_what_is_written_and_read(keys, kind, count):
    registers = RegisterMap(**keys)

    async def compare():
        async with serving(Device(registers)) as device:
            timing = Timing(reply_s=30, stale_s=30, silence_s=60, idle_s=0.01)
            async with running(link := modbus_link(device.url, registers, timing=timing)):
                device.delivered_mw = -12.5
                await until(lambda: link.available and math.isfinite(link.delivered))
                link.send(-12.5, True)
                await until(lambda: device.points["holding", registers.enable_address])
                assert await mbpoll(device, 4, kind, registers.setpoint_address) == count
                assert await mbpoll(device, 4, [], registers.enable_address) == 1
                assert await mbpoll(device, 3, kind, registers.readback_address) == count
                assert link.delivered == pytest.approx(-12.5)
        async with serving(Device(registers)) as device:
            await mbpoll(device, 4, kind, registers.setpoint_address, count)
            began_s = time.time()
            await mbpoll(device, 4, [], registers.heartbeat_address, 7, 1)
            assert device.setpoint_mw(began_s) == pytest.approx(-12.5)

    asyncio.run(compare())


@settings(derandomize=True, deadline=None, max_examples=200)
@given(
    st.builds(
        Coding,
        st.sampled_from(["float32", "int16", "int32"]),
        st.sampled_from(["big", "little"]),
        st.sampled_from([1, -1, 0.01, 1e-3, -1e-6]),
    ),
    st.floats(allow_nan=False),
    st.floats(0.01, 1e5),
)
def test_coding_never_turns_the_sign_or_rounds_past_a_limit(coding, mw, limit_mw):
    assert coding.decode(coding.encode(mw)) * math.copysign(1, mw) >= 0
    for sign in (1, -1):
        assert abs(coding.decode(coding.encode(coding.within(sign * limit_mw)))) <= limit_mw * (1 + 1e-9)


def test_absent_readings_are_nan():
    assert math.isnan(Coding("int16", "big", 1).decode([0x8000]))
    assert math.isnan(Coding("float32", "big", 1).decode([0x7F80, 0]))


def test_the_setpoint_is_written_before_what_vouches_for_it():
    def requests(*addresses, **keys):
        keys |= zip(("setpoint_address", "heartbeat_address", "enable_address"), addresses, strict=False)
        driver = ModbusDriver(ModbusHost("127.0.0.1", 1), 1, RegisterMap(**keys))
        return [request.hex(" ", 2) for request in driver.requests(-2.0, 7, True)]

    assert requests() == ["1000 0000 0408 c000 0000 0007 0001"]
    assert requests(enable_table="none") == ["1000 0000 0306 c000 0000 0007"]
    assert requests(2, 1, 0) == ["1000 0000 0408 0001 0007 c000 0000"]
    assert requests(50, 0, 9) == ["1000 3200 0204 c000 0000", "1000 0900 0102 0001", "1000 0000 0102 0007"]


@pytest.mark.parametrize("url", ["tcp://a:1", "a:502", "modbus://a:0", "modbus://a:x", "modbus://a/1", "modbus://a..b"])
def test_bad_urls(url):
    with pytest.raises(ValueError, match="modbus://host:port"):
        parse_url(url)


def site_with(*actuators):
    machine = {"voltage": "V", "current": "I", "rating_mva": 1, "rated_kv": 1, "inertia_s": 1}
    generators = [machine | {"name": name, "station": name, "transient_reactance_pu": 1} for name in "AB"]
    tables = [{"generator": "AB"[k], "url": "modbus://127.0.0.1", "limit_mw": 40} | a for k, a in enumerate(actuators)]
    source = {"name": "s", "url": "tcp://127.0.0.1:1", "idcode": 1}
    return parse_site({"source": [source], "generator": generators, "actuator": tables})


@pytest.mark.parametrize(
    ("registers", "message"),
    [
        ({"heartbeat_address": 1}, "heartbeat_address and setpoint_address both use holding register 1"),
        ({"readback_table": "holding"}, "readback_address and setpoint_address both"),
        ({"setpoint_address": 65535}, "setpoint_address must be from 0 to 65534"),
        ({"format": "int16", "power_unit": "kW"}, "reaches 32.767 MW, less than the limit of 40 MW"),
        ({"format": "int16", "scale": 10}, "under 10 steps"),
        ({"scale": -1}, "sign = -1"),
        ({"sign": 2}, "sign must be one of 1, -1"),
        ({"power_unit": "mw"}, "'MW', 'kW', 'W'"),
        ({"wordorder": "big"}, "did you mean `word_order`"),
        ({"available_table": "coil", "available_bit": 1}, "available_bit"),
        ({"write_function": 6}, "half of a number"),
        ({"power_unit": "%"}, "what 100 % means"),
        ({"power_unit": "kvar"}, "does not go with a limit in MW"),
        ({"enable_table": "coil", "enable_value": 2}, "only 0 or 1"),
        ({"startup": [{"address": 1, "value": 0}]}, "setpoint_address and startup both use"),
        ({"startup": [{"adress": 9, "value": 0}]}, "did you mean `address`"),
        ({"headroom_up_address": 9}, "needs `headroom_table`"),
        ({"available_table": "input", "available_address": 9, "available_values": [2], "available_bit": 1}, "neither"),
    ],
)
def test_a_site_file_with_an_impossible_map_is_refused(registers, message):
    with pytest.raises(BadInput, match=message):
        site_with({"registers": registers})


def test_two_actuators_may_share_a_device_but_no_register():
    apart = {"setpoint_address": 4, "heartbeat_address": 6, "enable_address": 7}
    assert len(site_with({}, {"registers": apart}).actuators) == len(site_with({}, {"unit": 2}).actuators) == 2
    with pytest.raises(BadInput, match="'A' and 'B' both write register 0"):
        site_with({}, {"url": "modbus://LOCALHOST:502"})


def test_the_example_of_the_manual_holds():
    manual = (Path(__file__).parents[3] / "docs/actuators.md").read_text()
    (example,) = tomllib.loads(manual.split("```toml")[1].split("```")[0])["actuator"]
    (actuator,) = site_with(example | {"generator": "A"}).actuators
    assert actuator.registers.setpoint.encode(1.0) == (65536 - 100,)
