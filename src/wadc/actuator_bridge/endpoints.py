"""Gives each device's URL its protocol. A new protocol implements `Endpoint`, and takes a row of `SCHEMES`."""

from collections.abc import Callable, Mapping
from typing import Any

from wadc.actuator_bridge.driver import Endpoint
from wadc.actuator_bridge.modbus.endpoint import ModbusEndpoint

SCHEMES: dict[str, Callable[[Mapping[str, Any]], Endpoint]] = {"modbus": ModbusEndpoint, "modbus+tls": ModbusEndpoint}


def endpoint_for(keys: Mapping[str, Any]) -> Endpoint:
    """From the keys of a device's table in the site file. Raises ValueError. It opens nothing."""
    scheme = keys["url"].partition("://")[0].lower()
    if scheme not in SCHEMES:
        raise ValueError(f"{keys['url']!r} is not of the form {' or '.join(f'{each}://host:port' for each in SCHEMES)}")
    return SCHEMES[scheme](keys)
