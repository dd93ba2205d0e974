"""The frame path's end of a SCADA process: points go out, and orders take the same way as `wadc arm`."""

import asyncio
import logging
import time

from wadc.gateway.messages.status import Status
from wadc.gateway.serve.operator.console import Request
from wadc.gateway.serve.points import Sample
from wadc.gateway.serve.scada.outstation import Answer, Order, Outcome, Refusal
from wadc.gateway.serve.scada.point_list import check_driver
from wadc.gateway.service.part import PartContext
from wadc.gateway.service.server_link import ServerLink
from wadc.site import Site
from wadc.support.errors import JobFailed


class ScadaLink(ServerLink):
    NAME, TARGET, TABLE = "scada", "wadc.gateway.serve.scada.modbus:serve", "scada"

    def __init__(self, settings: tuple[object, ...], context: PartContext) -> None:
        super().__init__(settings, context)
        self._orders = asyncio.TaskGroup()

    @classmethod
    def wanted(cls, site: Site) -> list[tuple[object, ...]]:
        return [(site.scada,)] if site.scada else []

    async def run(self) -> None:
        async with self._orders:
            await super().run()

    def on_status(self, status: Status) -> None:
        if self.listening:
            self.child.send(Sample.of(status))

    def on_message(self, message: object) -> None:
        if isinstance(message, Order):
            self._orders.create_task(self._carry_out(message))
        elif isinstance(message, Refusal):
            self._note_refusal(message)

    async def _carry_out(self, order: Order) -> None:
        """A disarm is carried out however late. An arm is not, once the RTU has been told that it failed."""
        left_s, outcome = order.deadline_s - time.monotonic(), Outcome.FAILED
        try:
            if order.command == "arm" and left_s <= 0:
                raise TimeoutError
            async with asyncio.timeout(left_s if order.command == "arm" else None):
                answer = await self.context.operate(Request(order.command, _who(order.client), local=False))
            outcome = Outcome.ALREADY if answer == {"already": True} else Outcome.DONE
        except TimeoutError:
            self._note_refusal(Refusal(order.command, order.client, "it could not be carried out in time"))
        except JobFailed:
            pass  # the journal has why
        self.child.send(Answer(order.ticket, outcome))

    def _note_refusal(self, refusal: Refusal) -> None:
        who = _who(refusal.client)
        text = f"{refusal.command} refused to {who}: {refusal.why}"
        self.context.note(time.time(), "scada", text, logging.WARNING, who=who)


class Iec104Link(ScadaLink):
    NAME, TARGET, TABLE = "iec104", "wadc.gateway.serve.scada.iec104.server:serve", "iec104"

    @classmethod
    def wanted(cls, site: Site) -> list[tuple[object, ...]]:
        check_driver(site)
        return [(site.iec104,)] if site.iec104 else []


def _who(address: str) -> str:
    return f"SCADA client {address}"
