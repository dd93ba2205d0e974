"""Real loopback sockets in simulated time: when no socket has anything to say, the clock jumps to the next timer."""

import asyncio
import random
import selectors
import sys
import time
from contextlib import asynccontextmanager
from functools import wraps
from unittest.mock import patch

from wadc.actuator_bridge.link import Link
from wadc.actuator_bridge.modbus.connection import ModbusHost
from wadc.actuator_bridge.modbus.driver import ModbusDriver
from wadc.actuator_bridge.modbus.registers import RegisterMap
from wadc.actuator_bridge.modbus.url import parse_url

EPOCH_S = 1_700_000_000.0
IN_TRANSIT_S = 0 if sys.platform == "linux" else 0.001  # Linux has delivered loopback data when `send` returns


class Jumping(selectors.DefaultSelector):
    now_s = 0.0

    def select(self, timeout=None):
        events = super().select(0 if timeout == 0 else IN_TRANSIT_S)
        if not events and timeout is None:
            return super().select(1)
        self.now_s += 1e-6 if events else timeout + 1e-6
        return events


def simulated(test):
    """Turns an async test into a plain one."""

    @wraps(test)
    def run(*arguments, **keywords):
        selector = Jumping()
        random.seed(1)
        with (
            patch("time.monotonic", lambda: selector.now_s),
            patch("time.time", lambda: EPOCH_S + selector.now_s),
            asyncio.Runner(loop_factory=lambda: asyncio.SelectorEventLoop(selector)) as runner,
        ):
            return runner.run(test(*arguments, **keywords))

    return run


def modbus_link(url, registers=None, **options):
    return Link(ModbusDriver(ModbusHost(*parse_url(url)), 1, registers or RegisterMap()), **options)


async def until(condition, seconds=10.0):
    """Returns how long it took."""
    began_s = time.monotonic()
    while not condition():
        assert time.monotonic() - began_s < seconds, "it did not happen in time"
        await asyncio.sleep(0.005)
    return time.monotonic() - began_s


@asynccontextmanager
async def running(*workers):
    tasks = [asyncio.create_task(worker.run()) for worker in workers]
    try:
        yield
    finally:
        for task in tasks:
            task.cancel()
        outcomes = await asyncio.gather(*tasks, return_exceptions=True)
    assert not [outcome for outcome in outcomes if isinstance(outcome, Exception)]


@asynccontextmanager
async def serving(device):
    await device.start("127.0.0.1", 0)
    device.url = f"modbus://127.0.0.1:{device.port}"
    try:
        yield device
    finally:
        await device.close()
