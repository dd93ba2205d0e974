"""A device behind a `modbus://` or `modbus+tls://` URL: a unit at an address, with a register map or a contact."""

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

from wadc.actuator_bridge.driver import Connections, Driver, Permit
from wadc.actuator_bridge.modbus.coding import Contact
from wadc.actuator_bridge.modbus.registers import RegisterMap
from wadc.actuator_bridge.modbus.url import parse_url

if TYPE_CHECKING:  # what connects is imported when it is used, so that checking a site file loads no asyncio
    from wadc.actuator_bridge.modbus.connection import ModbusHost

# These say when the device is used, and not what it does with a setpoint.
UNTESTED_KEYS = {"available_values", "headroom_table", "headroom_up_address", "headroom_down_address"}


class ModbusEndpoint:
    def __init__(self, keys: Mapping[str, Any]) -> None:
        host, port = parse_url(keys["url"])
        self._keys, self._unit = keys, keys.get("unit", 1)
        self._address = "127.0.0.1" if host == "localhost" else host, port
        self._tls = keys["url"].lower().startswith("modbus+tls")
        self._registers = registers = keys.get("registers") or RegisterMap()
        self.has_readback = registers.readback_table != "none"
        self.reads_total, self.echoes_heartbeat = registers.readback_is_total, registers.heartbeat_reads_back
        self.heartbeat_period_s = registers.heartbeat_period_s
        self.identity = repr((*self._address, self._unit, registers.setpoint_address))
        self.least_test_peak = registers.setpoint.least_test_peak

    def __str__(self) -> str:
        return f"{self._keys['url']}, unit {self._unit}"

    def written(self) -> dict[Hashable, str]:
        where, kinds = f"of unit {self._unit} at {self._keys['url']}", {"coil": "coil", "holding": "register"}
        return {
            (
                self._address,
                self._unit,
                table,
                address,
            ): f"{kinds[table]} {address} {where}"
            for table, address in self._registers.written
        }

    def check_limit(self, limit: float, quantity: str) -> None:
        try:
            self._registers.check_limit(limit, quantity)
        except ValueError as error:
            raise ValueError(f"registers: {error}") from None

    def settings(self, quantity: str) -> dict[str, Any]:
        keys = self._registers.model_dump(mode="json", exclude_defaults=True, exclude=UNTESTED_KEYS)
        own = {f"registers.{key}": value for key, value in keys.items() if (key, value) != ("power_unit", quantity)}
        return {"url": "{}:{}".format(*self._address), "unit": self._unit} | own

    def test_risk(self, peak: float) -> str:
        if self._registers.setpoint.survives_swapping(peak):
            return ""
        return "If word_order is wrong, this int32 setpoint asks for the device's full range until the test stops."

    def driver(self, connections: Connections, quantity: str) -> Driver:
        from wadc.actuator_bridge.modbus.driver import ModbusDriver

        return ModbusDriver(self._host(connections), self._unit, self._registers, quantity)

    def permit(self, connections: Connections) -> Permit:
        from wadc.actuator_bridge.modbus.permissive import PolledPermissive

        contact = Contact(*(self._keys[key] for key in ("table", "address", "bit", "inverted", "values")))
        return PolledPermissive(self._host(connections), self._unit, contact)

    def _host(self, connections: Connections) -> "ModbusHost":
        from wadc.actuator_bridge.modbus.connection import ModbusHost

        host = ModbusHost(*self._address, connections.keyring if self._tls else None)
        if not self._keys["own_connection"]:
            host = connections.shared.setdefault(("modbus", self._address, self._tls), host)
        host.deaf_s = max(host.deaf_s, self._keys["connect_delay_s"])
        return host
