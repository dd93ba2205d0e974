"""A gateway's frame path and commands against the emulator, over sockets and in simulated time. It has no worker."""

import asyncio
import time
import tomllib
from contextlib import asynccontextmanager
from unittest.mock import patch

from tests.actuator_bridge.simulated import running
from tests.gateway.service.unplugged import operate
from wadc.actuator_bridge.modbus.device import Device
from wadc.actuator_bridge.modbus.registers import RegisterMap
from wadc.emulator.fleet import Fleet, FleetSetup
from wadc.emulator.grids import load_grid
from wadc.emulator.plants import Conditions
from wadc.emulator.site_file import site_text
from wadc.gateway.service import appliance
from wadc.gateway.state.folder import StateFolder
from wadc.site import parse_site


class Watched(Device):
    def __init__(self, registers):
        super().__init__(registers)
        self.largest, self.log = 0.0, []

    def setValues(self, *arguments):
        outcome = super().setValues(*arguments)
        self.log.append((time.time(), self.setpoint_mw(time.time())))
        self.largest = max(self.largest, abs(self.log[-1][1]))
        return outcome


async def in_place(work, *arguments):
    """Simulated time would run away while a thread works."""
    return work(*arguments)


@asynccontextmanager
async def emulated(grid="two-area", registers=None, history_s=1, rate_hz=15):
    """The fleet, and the tables of a disarmed site for it. `registers` are those that its first device really has."""
    fleet = Fleet(load_grid(grid), FleetSetup(Conditions(rate_hz=rate_hz), history_s=history_s, pdc=True))
    for k in fleet.devices:
        fleet.devices[k] = Watched(RegisterMap(**(registers or {} if k == 0 else {})))
    await fleet.start()
    tables = tomllib.loads(site_text(fleet))
    tables["control"]["start_armed"] = False
    try:
        with patch("asyncio.to_thread", in_place), patch.object(appliance, "PARTS", []):
            async with running(fleet):
                yield fleet, tables
    finally:
        await fleet.close()


@asynccontextmanager
async def wired(tables):
    site = parse_site(tables)
    with StateFolder(site.gateway.state_dir) as folder:
        folder.flush()
        gateway = appliance.Appliance(site, folder)
        gateway.arming.start()
        if gateway.pair:
            gateway.pair.start()
            gateway.spawn(gateway.pair.run())
        try:
            await gateway.path.connect(gateway.spawn)
            gateway.spawn(gateway.path.keep_time())
            yield gateway
        finally:
            await asyncio.shield(gateway.shut_down())
        assert not gateway.stop.is_set(), gateway._failure


async def confirmed(gateway, command, **arguments):
    offer = await operate(gateway, f"announce-{command}", **arguments)
    return await operate(gateway, command, confirmed=offer["token"], **arguments)
