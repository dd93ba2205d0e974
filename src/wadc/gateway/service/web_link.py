"""The frame path's end of the web process: it sends the snapshots, a few a second."""

import asyncio
import math
from collections.abc import Callable
from typing import Any

from wadc.gateway.host.child import Child
from wadc.gateway.service.reporter import Reporter
from wadc.site import Site
from wadc.support.errors import JobFailed

PUBLISH_S = 0.25
SOURCES_A_SNAPSHOT = 50  # a longer list goes with every few snapshots only
MAX_BACKLOG_BYTES = 2_000_000


class WebLink:
    def __init__(
        self, site: Site, reporter: Reporter, on_failure: Callable[[JobFailed], None], on_loss: Callable[[str], None]
    ) -> None:
        """`on_failure` hears of an address that cannot be had at the start. Later, the process only tries again."""
        self.listening = asyncio.Event()
        self.shed_snapshots = 0
        self._reporter, self._on_failure = reporter, on_failure
        self._sources_period_s = min(len(site.sources) // SOURCES_A_SNAPSHOT * PUBLISH_S, 1.0)
        self._published_s = self._sources_published_s = -math.inf
        target, gateway = "wadc.gateway.web.server:serve", site.gateway
        arguments = (*gateway.address, gateway.log_format, gateway.log_level)
        self.child = Child(
            "web", target, arguments, self._on_message, on_loss=on_loss, max_backlog_bytes=MAX_BACKLOG_BYTES
        )

    def hurry(self) -> None:
        """There is news: the next `publish` does not wait for its turn."""
        self._published_s = -math.inf

    def publish(self, now_s: float) -> None:
        if 0 <= now_s - self._published_s < PUBLISH_S:
            return
        if with_sources := not 0 <= now_s - self._sources_published_s < self._sources_period_s:
            self._sources_published_s = now_s
        self._published_s = now_s
        if not self.child.send(self._reporter.status(now_s, with_sources=with_sources, take_trace=True)):
            self.shed_snapshots += self.listening.is_set()

    def _on_message(self, message: tuple[str, Any]) -> None:
        if message[0] == "error" and not self.listening.is_set():
            self._on_failure(JobFailed(f"[gateway] listen: {message[1]}"))
        self._published_s = self._sources_published_s = -math.inf
        self.listening.set()
