"""The frame path's end of the worker process: blocks go out, assessments come back."""

import asyncio
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

from wadc.controller.runtime.design import Design
from wadc.gateway.host.child import Child
from wadc.gateway.messages.assessment import Alive, Assessment, Reload, Reloaded, Setup, TakeWindow
from wadc.gateway.messages.blocks import CONTROL_LANE, SIGNALS_LANE, Block
from wadc.gateway.messages.commissioning import Commissioned, ProbeNews, ProbeOrder
from wadc.gateway.messages.status import Status
from wadc.gateway.service.part import PartContext
from wadc.gateway.state.layout import StatePaths
from wadc.site import Site

SILENCE_S = 30.0
SIGNALS_SHARE = 0.25  # of the backlog, so that monitoring is shed first


class WorkerLink:
    def __init__(self, context: PartContext, frozen: Design | None, on_news: Callable[[Assessment], None]) -> None:
        self.ready = asyncio.Event()  # it has compiled its code
        self.shed_samples = 0
        self.deaf = False  # while the other gateway of a pair probes
        self._on_assessment = on_news
        self._setups: dict[str, Setup] = {}
        self._reloading, self._reloads, self._reloads_heard = False, 0, 0
        self._commissioned, self._mailbox = Commissioned(), asyncio.Queue[ProbeNews]()
        target, arguments = "wadc.gateway.worker.process:work", (context.site, context.folder.layout, frozen)
        self.child = Child("worker", target, arguments, self._on_message, self._brief, context.note_loss, SILENCE_S)

    def set_up(self, setup: Setup) -> None:
        self._setups[setup.lane] = setup
        if not self._reloading:
            self.child.send(setup, share=math.inf)

    def end_lane(self, lane: str) -> None:
        self._setups.pop(lane, None)

    @contextmanager
    def reloading(self, site: Site, frozen: Design | None, keep_design: bool) -> Iterator[None]:
        """The lanes that are set up meanwhile reach the worker in one message with their site."""
        control, self._reloading = self._setups.get(CONTROL_LANE), True
        yield
        self._reloading, self._reloads = False, self._reloads + 1
        self.child.arguments = site, StatePaths(site.gateway.state_dir, site.record.max_disk_mb), frozen
        keep_design = keep_design and control == self._setups.get(CONTROL_LANE)
        self.child.send(Reload(self._reloads, site, frozen, (*self._setups.values(),), keep_design), share=math.inf)

    def commission(self, commissioned: Commissioned) -> None:
        self._commissioned = commissioned
        self.child.send(commissioned, share=math.inf)

    def order_probe(self, order: ProbeOrder) -> asyncio.Queue[ProbeNews]:
        self._mailbox = asyncio.Queue()
        self.child.send(order, share=math.inf)
        return self._mailbox

    def take_window(self) -> None:
        for message in (TakeWindow(), self._commissioned, *self._setups.values()):
            self.child.send(message, share=math.inf)

    def send(self, block: Block) -> None:
        if not self.deaf and not self.child.send(block, share=SIGNALS_SHARE if block.lane == SIGNALS_LANE else 1.0):
            self.shed_samples += len(block.columns["delay_s"])

    def report(self, status: Status) -> None:
        status.shed["samples"], status.restarts["worker"] = self.shed_samples, self.child.restarts

    def _brief(self) -> None:
        self._reloads_heard = self._reloads
        for message in (self._commissioned, *self._setups.values()):
            self.child.send(message, share=math.inf)

    def _on_message(self, message: Assessment | ProbeNews | Reloaded | Alive) -> None:
        self.ready.set()
        if isinstance(message, ProbeNews):
            self._mailbox.put_nowait(message)
        elif isinstance(message, Reloaded):
            self._reloads_heard = message.number
        elif isinstance(message, Assessment):  # a design for the site before a reload must not come back
            self._on_assessment(message if self._reloads_heard == self._reloads else replace(message, planned=False))
