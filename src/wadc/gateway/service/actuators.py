"""The site's links to its devices as one thing: setpoints out, feedback in."""

import asyncio
import logging
import time
from functools import partial

import numpy as np

from wadc.actuator_bridge.driver import Permit
from wadc.actuator_bridge.link import Link
from wadc.gateway.loop.pipeline import Feedback
from wadc.gateway.messages.status import DELAY_BOUNDS_S, Histogram
from wadc.gateway.service.site_edits import link_settings
from wadc.site import Site
from wadc.site.actuator import Actuator, Permissive
from wadc.site.links import Links
from wadc.support.tls import Keyring

log = logging.getLogger(__name__)

TRANSIT_SMOOTHING = 0.02


class Actuators:
    """Monitor mode opens no link, and shadow mode's links can only read.

    In control mode a link writes nothing, not even zeros, unless its actuator is `writable` or `on_trial`.
    In a pair a writable one also needs a `grant`, which ends with its lease.
    """

    def __init__(self, site: Site, keyring: Keyring) -> None:
        self._factory, self._mode = Links(keyring, site.is_paired), site.gateway.mode
        self._paired = self.standing_by = site.is_paired
        self._latest = np.zeros(0), np.zeros(0, dtype=bool)  # the setpoints that a standby would have sent
        self.loop_latency = Histogram(DELAY_BOUNDS_S)
        self.links: list[Link] = []
        self.by_name: dict[str, Link] = {}
        self.writable: frozenset[str] = frozenset()
        self.on_trial: dict[str, float] = {}  # with the peak of the probe that a person has confirmed for each
        self.permissive: Permit | None = None
        self._tables: list[Actuator] = []
        self._contact: Permissive | None = None
        self._driven: list[int] = []
        self._transit_s = 0.0
        self.follow_site(site)
        self.refresh(permitted=False)

    def follow_site(self, site: Site) -> None:
        """Links that reach the same device in the same way stay. Any other change needs the loop to be open."""
        self.feedback, self._known = Feedback.healthy(len(site.actuators)), tuple[object, ...]()
        if site.gateway.mode != self._mode:  # whether a link can write is fixed when it is made
            self._mode, self._tables, self.links, self.by_name = site.gateway.mode, [], [], {}
            self._contact, self.permissive, self._driven = None, None, []
        if self._mode == "monitor":
            return
        present = {link_settings(table): link for table, link in zip(self._tables, self.links, strict=True)}
        self._tables = site.actuators
        self.links = [present.get(link_settings(each)) or self._link(each) for each in site.actuators]
        self.by_name = {each.name: link for each, link in zip(site.actuators, self.links, strict=True)}
        for actuator, link in zip(site.actuators, self.links, strict=True):
            link.set_limits(actuator.minimum, actuator.maximum)
        if site.permissive != self._contact:
            self._contact, self.permissive = site.permissive, self._factory.to_permissive(site.permissive)

    def send(self, mw: np.ndarray, enabled: np.ndarray, stamp_s: float) -> None:
        if self.standing_by:
            self._latest = mw, enabled
            return
        driven, setpoints_mw = [k for k, on in enumerate(enabled.tolist()) if on], mw.tolist()
        for k in driven:
            self.links[k].send(setpoints_mw[k], True, stamp_s)
        if driven != self._driven:
            for k in set(self._driven) - set(driven):
                self.links[k].send(0.0, False)
            self._driven = driven

    def refresh(self, permitted: bool) -> None:
        """A new `feedback` when anything in it has changed. The old one stays as it was, for the record."""
        links = self.links
        self._permit_links()
        # Shadow mode shows what control would do, also before the actuators are there.
        available = [self._shadow or self._can_serve(name, link) for name, link in self.by_name.items()]
        headroom = [link.readings.lowest for link in links], [link.readings.highest for link in links]
        known = (permitted, available, [link.delivered_at_s for link in links], headroom)
        if known != self._known and links:
            self._known = known
            transits_s = sorted(link.transit_s for link in links if link.available and link.transit_s >= 0)
            if transits_s:
                self._transit_s += TRANSIT_SMOOTHING * (transits_s[len(transits_s) // 2] - self._transit_s)
            read_back = np.array([link.delivered for link in links]), np.array(known[2])
            self.feedback = Feedback(np.array(available), *read_back, permitted, self._transit_s, np.array(headroom))

    def stand_by(self, standing_by: bool) -> None:
        self.standing_by, self._driven = standing_by, []
        for link in self.links if standing_by else ():
            link.send(0.0, False)
        self._permit_links()

    def grant(self, name: str, carry_on: bool) -> None:
        """With `carry_on`, its first write is the standby's last setpoint and not a zero, so there is no bump."""
        k, (setpoints, enabled) = list(self.by_name).index(name), self._latest
        self.links[k].grant()
        if carry_on and len(enabled) == len(self.links) and enabled[k]:
            self.links[k].send(float(setpoints[k]), True)
            self._driven.append(k)

    @property
    def _shadow(self) -> bool:
        return self._mode == "shadow"

    @property
    def driven(self) -> frozenset[str]:
        """The actuators that this gateway may write to now."""
        return frozenset() if self._shadow or self.standing_by else self.writable.union(self.on_trial)

    def rivals(self) -> list[str]:
        """A line for each actuator that this gateway would drive, and that someone else writes to."""
        return [f"{name}: {link.detail}" for name, link in self.by_name.items() if link.rival and name in self.writable]

    async def zero(self, timeout_s: float) -> list[bool]:
        """Whether each has acknowledged that it is at zero."""
        return await asyncio.gather(*(link.zero(timeout_s) for link in self.links))

    def _permit_links(self) -> None:
        """One that loses its permission keeps it until it has written its last zero."""
        for name, link in self.by_name.items():
            link.unproven_peak = self.on_trial.get(name, 0.0)
            link.expect_writer(self.standing_by)
            if self.standing_by:
                wanted = False
            elif name in self.writable:
                wanted = link.permitted or not self._paired
            else:
                wanted = name in self.on_trial
            link.permit(wanted or (link.writing and not link.at_zero))

    def _can_serve(self, name: str, link: Link) -> bool:
        """The active one of a pair cannot count on a device whose lease it has lost."""
        return link.available and (link.permitted or self.standing_by or name not in self.writable)

    def _link(self, actuator: Actuator) -> Link:
        return self._factory.to_actuator(
            actuator,
            permitted=False,
            read_only=self._shadow,
            needs_readback=True,  # or an actuator could stop following, and nothing would trip
            on_ack=lambda stamp_s: self.loop_latency.observe(time.time() - stamp_s),
            on_change=partial(self._on_change, actuator.name),
        )

    def _on_change(self, name: str, available: bool, detail: str) -> None:
        log.log(logging.INFO if available else logging.WARNING, "%s: actuator: %s", name, detail)
