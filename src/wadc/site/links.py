"""The site file's actuators and permissive as links to their devices."""

from dataclasses import replace
from typing import Any

from wadc.actuator_bridge.driver import Connections, Permit
from wadc.actuator_bridge.link import Link
from wadc.actuator_bridge.timing import PAIRED, Timing
from wadc.site.actuator import Actuator, Permissive
from wadc.support.tls import Keyring


class Links:
    """Links from one of these share a connection where they share an address."""

    def __init__(self, keyring: Keyring | None = None, paired: bool = False) -> None:
        self._connections = Connections(keyring or Keyring())
        self._timing = PAIRED if paired else Timing()

    def to_actuator(self, actuator: Actuator, **options: Any) -> Link:
        endpoint = actuator.endpoint
        driver = endpoint.driver(self._connections, actuator.quantity)
        timing = replace(self._timing, write_s=actuator.write_period_s, heartbeat_s=endpoint.heartbeat_period_s)
        return Link(driver, actuator.minimum, actuator.maximum, timing=timing, **options)

    def to_permissive(self, permissive: Permissive | None) -> Permit | None:
        """None unless it is a device's contact."""
        if permissive is None or permissive.url is None:
            return None
        return permissive.endpoint.permit(self._connections)
