"""The frame path's end of the worker process: blocks go out, assessments come back."""

import asyncio
import math
from collections.abc import Callable

from wadc.controller.design import Design
from wadc.gateway.host.child import Child
from wadc.gateway.messages.assessment import Assessment, Setup
from wadc.gateway.messages.blocks import SIGNALS_LANE, Block
from wadc.gateway.messages.commissioning import Commissioned, ProbeNews, ProbeOrder
from wadc.gateway.messages.status import Status
from wadc.gateway.service.part import PartContext

SILENCE_S = 30.0
SIGNALS_SHARE = 0.25  # of the backlog, so that monitoring is shed first


class WorkerLink:
    def __init__(self, context: PartContext, frozen: Design | None, on_news: Callable[[Assessment], None]) -> None:
        self.ready = asyncio.Event()  # it has compiled its code
        self.shed_samples = 0
        self._on_assessment = on_news
        self._setups: dict[str, Setup] = {}
        self._commissioned, self._mailbox = Commissioned(), asyncio.Queue[ProbeNews]()
        target, arguments = "wadc.gateway.analysis.worker:work", (context.site, context.folder.layout, frozen)
        self.child = Child("worker", target, arguments, self._on_message, self._brief, context.note_loss, SILENCE_S)

    def set_up(self, setup: Setup) -> None:
        self._setups[setup.lane] = setup
        self.child.send(setup, share=math.inf)

    def commission(self, commissioned: Commissioned) -> None:
        self._commissioned = commissioned
        self.child.send(commissioned, share=math.inf)

    def order_probe(self, order: ProbeOrder) -> asyncio.Queue[ProbeNews]:
        self._mailbox = asyncio.Queue()
        self.child.send(order, share=math.inf)
        return self._mailbox

    def send(self, block: Block) -> None:
        if not self.child.send(block, share=SIGNALS_SHARE if block.lane == SIGNALS_LANE else 1.0):
            self.shed_samples += len(block.columns["delay_s"])

    def report(self, status: Status) -> None:
        status.shed["samples"], status.restarts["worker"] = self.shed_samples, self.child.restarts

    def _brief(self) -> None:
        for message in (self._commissioned, *self._setups.values()):
            self.child.send(message, share=math.inf)

    def _on_message(self, message: Assessment | ProbeNews | None) -> None:
        self.ready.set()
        if isinstance(message, ProbeNews):
            self._mailbox.put_nowait(message)
        elif message:
            self._on_assessment(message)
