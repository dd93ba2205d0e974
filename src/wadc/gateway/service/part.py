"""What runs beside the frame path. Each part is built from the site, hears what it needs, and reports on itself."""

import asyncio
import logging
import time
from collections.abc import Callable, Coroutine, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from wadc.gateway.intake.feed import Received
from wadc.gateway.messages.assessment import Assessment
from wadc.gateway.messages.status import Status
from wadc.gateway.serve.operator.console import Handler
from wadc.gateway.state.folder import StateFolder
from wadc.site import Site
from wadc.support.tls import Keyring

Setpoints = tuple[float, np.ndarray, np.ndarray]  # an instant's timestamp, and each actuator's setpoint and readback
Spawn = Callable[[Coroutine[Any, Any, None]], asyncio.Task[None]]


@dataclass
class PartContext:
    site: Site  # the one in force
    folder: StateFolder
    note: Callable[..., None]  # `EventLog.note`
    operate: Handler
    keyring: Keyring = field(default_factory=Keyring)  # the frame path's
    may_delete: bool = False  # the reload that brought `site` confirmed what the archive will delete
    driven: frozenset[str] = frozenset()  # the actuators that the gateway may write to now

    def note_loss(self, text: str) -> None:
        """For a `Child`'s `on_loss`."""
        self.note(time.time(), "restart", text, logging.ERROR)


class Part:
    """The `on_` methods are called on the frame path's thread, so they only hand things on."""

    def __init__(self, settings: Any, context: PartContext) -> None:
        self.settings, self.context = settings, context

    @classmethod
    def wanted(cls, site: Site) -> Sequence[Any]:
        """The settings of each such part that the site asks for. A part runs for as long as they stay equal."""
        raise NotImplementedError

    async def run(self) -> None:
        """Until it is cancelled."""
        raise NotImplementedError

    async def started(self) -> None:
        """Returns once it serves, or raises JobFailed."""

    def on_frames(self, frames: list[Received], setpoints: list[Setpoints]) -> None: ...

    def on_assessment(self, assessment: Assessment) -> None: ...

    def on_status(self, status: Status) -> None: ...

    def report(self, status: Status) -> None: ...


class Parts:
    def __init__(self, kinds: Sequence[type[Part]], context: PartContext, spawn: Spawn) -> None:
        self._kinds, self._context, self._spawn = kinds, context, spawn
        self._running: dict[Part, asyncio.Task[None]] = {}

    def __iter__(self) -> Iterator[Part]:
        return iter(self._running)

    async def follow_site(self) -> None:
        """Those that the site no longer asks for end first, since their successors may need their ports."""
        wanted = [(kind, settings) for kind in self._kinds for settings in kind.wanted(self._context.site)]
        ended = [self._running.pop(part) for part in list(self) if (type(part), part.settings) not in wanted]
        for task in ended:
            task.cancel()
        await asyncio.gather(*ended, return_exceptions=True)
        kept = [(type(part), part.settings) for part in self]
        new = [kind(settings, self._context) for kind, settings in wanted if (kind, settings) not in kept]
        self._running |= {part: self._spawn(part.run()) for part in new}
        await asyncio.gather(*(part.started() for part in new))
