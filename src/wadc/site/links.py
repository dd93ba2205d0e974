"""The site file's actuators and permissive as links. This is where a URL's protocol gets its driver."""

from typing import Any

from wadc.actuator_bridge.link import Link
from wadc.actuator_bridge.modbus.connection import ModbusHost
from wadc.actuator_bridge.modbus.driver import ModbusDriver
from wadc.actuator_bridge.modbus.permissive import PolledPermissive
from wadc.actuator_bridge.timing import Timing
from wadc.site.actuator import Actuator, ModbusDevice, Permissive


class Links:
    """Links from one of these share a connection where they share an address."""

    def __init__(self) -> None:
        self._hosts: dict[tuple[str, int], ModbusHost] = {}

    def to_actuator(self, actuator: Actuator, **options: Any) -> Link:
        registers = actuator.register_map
        driver = ModbusDriver(self._host(actuator), actuator.unit, registers, actuator.quantity)
        timing = Timing(write_s=actuator.write_period_s, heartbeat_s=registers.heartbeat_period_s)
        return Link(driver, actuator.minimum, actuator.maximum, timing=timing, **options)

    def to_permissive(self, permissive: Permissive | None) -> PolledPermissive | None:
        """None unless it is a Modbus contact."""
        if permissive is None or permissive.url is None:
            return None
        return PolledPermissive(self._host(permissive), permissive.unit, permissive.contact)

    def _host(self, table: ModbusDevice) -> ModbusHost:
        address = table.device[:2]
        host = ModbusHost(*address)
        if not table.own_connection:
            host = self._hosts.setdefault(address, host)
        host.deaf_s = max(host.deaf_s, table.connect_delay_s)
        return host
