"""The site's Modbus links as one thing: setpoints out, feedback in."""

import asyncio
import logging
import time
from collections.abc import Coroutine
from functools import partial
from typing import Any

import numpy as np

from wadc.actuator_bridge.link import Link
from wadc.actuator_bridge.modbus.driver import ModbusDriver
from wadc.actuator_bridge.modbus.permissive import PolledPermissive
from wadc.gateway.loop.pipeline import Feedback
from wadc.gateway.messages.status import DELAY_BOUNDS_S, Histogram
from wadc.site import Site

log = logging.getLogger(__name__)

TRANSIT_SMOOTHING = 0.02


class Actuators:
    """Monitor mode opens no link, and shadow mode's links can only read."""

    def __init__(self, site: Site) -> None:
        mode, contact = site.gateway.mode, site.permissive
        self.loop_latency = Histogram(DELAY_BOUNDS_S)
        self.links = [
            Link(
                ModbusDriver(actuator.url, actuator.unit, actuator.register_map),
                actuator.minimum,
                actuator.maximum,
                read_only=mode == "shadow",
                needs_readback=True,  # or an actuator could stop following, and nothing would trip
                on_ack=lambda stamp_s: self.loop_latency.observe(time.time() - stamp_s),
                on_change=partial(self._on_change, actuator.name),
            )
            for actuator in (site.actuators if mode != "monitor" else ())
        ]
        self.permissive: PolledPermissive | None = None
        if contact and contact.url and mode != "monitor":
            self.permissive = PolledPermissive(contact.url, contact.unit, contact.contact)
        self._shadow = mode == "shadow"
        self._driven: list[int] = []
        self._known: tuple[object, ...] = ()
        self._transit_s = 0.0
        self.feedback = Feedback.healthy(len(site.actuators))
        self.refresh(permitted=False)

    def jobs(self) -> list[Coroutine[Any, Any, None]]:
        return [link.run() for link in self.links] + ([self.permissive.run()] if self.permissive else [])

    def send(self, mw: np.ndarray, enabled: np.ndarray, stamp_s: float) -> None:
        driven, setpoints_mw = enabled.nonzero()[0].tolist(), mw.tolist()
        for k in driven:
            self.links[k].send(setpoints_mw[k], True, stamp_s)
        if driven != self._driven:
            for k in set(self._driven) - set(driven):
                self.links[k].send(0.0, False)
            self._driven = driven

    def refresh(self, permitted: bool) -> None:
        """A new `feedback` when anything in it has changed. The old one stays as it was, for the record."""
        links = self.links
        # Shadow mode shows what control would do, also before the actuators are there.
        available = [link.available or self._shadow for link in links]
        known = (permitted, available, [link.delivered_at_s for link in links])
        if known != self._known and links:
            self._known = known
            trips_s = sorted(link.round_trip_s for link in links if link.available and link.round_trip_s >= 0)
            if trips_s:
                self._transit_s += TRANSIT_SMOOTHING * (trips_s[len(trips_s) // 2] / 2 - self._transit_s)
            delivered_mw = np.array([link.delivered for link in links])
            self.feedback = Feedback(np.array(available), delivered_mw, np.array(known[2]), permitted, self._transit_s)

    async def zero(self, timeout_s: float) -> list[bool]:
        """Whether each has acknowledged that it is at zero."""
        return await asyncio.gather(*(link.zero(timeout_s) for link in self.links))

    def _on_change(self, name: str, available: bool, detail: str) -> None:
        log.log(logging.INFO if available else logging.WARNING, "%s: actuator: %s", name, detail)
