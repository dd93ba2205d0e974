"""The frame path's end of the SCADA process: registers go out, and orders take the same way as `wadc arm`."""

import asyncio
import logging
import time
from typing import Any

from wadc.gateway.messages.status import Status
from wadc.gateway.serve.operator.console import Request
from wadc.gateway.serve.scada.points import registers
from wadc.gateway.service.part import PartContext
from wadc.gateway.service.server_link import ServerLink
from wadc.site import Site
from wadc.support.errors import JobFailed


class ScadaLink(ServerLink):
    NAME, TARGET, TABLE = "scada", "wadc.gateway.serve.scada.server:serve", "scada"

    def __init__(self, settings: tuple[object, ...], context: PartContext) -> None:
        super().__init__(settings, context)
        self._heartbeat = 0
        self._orders = asyncio.TaskGroup()

    @classmethod
    def wanted(cls, site: Site) -> list[tuple[object, ...]]:
        return [(*site.scada.address, site.scada.orders, site.scada.clients)] if site.scada else []

    async def run(self) -> None:
        async with self._orders:
            await super().run()

    def on_status(self, status: Status) -> None:
        self._heartbeat += 1
        if self.listening:
            self.child.send((None, registers(status, self._heartbeat)))

    def on_message(self, kind: str, body: Any) -> None:
        if kind == "order":
            self._orders.create_task(self._carry_out(*body))
        elif kind == "refused":
            self._note_refusal(*body)

    async def _carry_out(self, ticket: int, order: str, address: str, deadline_s: float) -> None:
        """A disarm is carried out however late. An arm is not, once the RTU has been told that it failed."""
        left_s, outcome = deadline_s - time.monotonic(), "refused"
        try:
            if order == "arm" and left_s <= 0:
                raise TimeoutError
            async with asyncio.timeout(left_s if order == "arm" else None):
                answer = await self.context.operate(Request(order, _who(address), local=False))
            outcome = "already" if answer == {"already": True} else "done"
        except TimeoutError:
            self._note_refusal(order, address, "it could not be carried out in time")
        except JobFailed:
            pass  # the journal has why
        self.child.send((ticket, outcome))

    def _note_refusal(self, order: str, address: str, why: str) -> None:
        who = _who(address)
        self.context.note(time.time(), "scada", f"{order} refused to {who}: {why}", logging.WARNING, who=who)


def _who(address: str) -> str:
    return f"SCADA client {address}"
