"""A permissive contact read over Modbus/TCP. It fails open: no answer is no permission."""

import asyncio
import math
import time
from functools import partial

from wadc.actuator_bridge.driver import Refusal
from wadc.actuator_bridge.modbus.coding import Contact
from wadc.actuator_bridge.modbus.connection import ModbusHost, UnitSession
from wadc.actuator_bridge.modbus.messages import Reply, read_request

PERIOD_S, REPLY_S = 0.1, 0.4


class PolledPermissive:
    """`granted` outlasts a busy or silent device by under a second."""

    def __init__(self, host: ModbusHost, unit: int, contact: Contact) -> None:
        self.granted = False
        self.detail = "connecting"
        self._host, self._unit, self._contact = host, unit, contact

    async def run(self) -> None:
        make = partial(UnitSession, unit=self._unit, timeout_s=REPLY_S)
        try:
            await self._host.stay_connected(make, self._poll, self._withdraw)
        finally:
            self._withdraw("stopped")

    async def _poll(self, session: UnitSession) -> None:
        contact, read_s = self._contact, -math.inf
        while True:
            answer: asyncio.Future[Reply] = asyncio.Future()
            session.start(read_request(contact.table, contact.address), answer.set_result)
            await session.wait(until=answer)
            if isinstance(reply := answer.result(), Refusal):
                if not reply.transient or time.monotonic() - read_s > REPLY_S:
                    self._withdraw(f"{contact} cannot be read ({reply})")
            elif contact.is_closed(reply[0]):
                self.granted, self.detail, read_s = True, f"granted on {contact}", time.monotonic()
            else:
                self._withdraw(f"withheld on {contact}{contact.explain(reply[0], 'values')}")
            await session.wait(PERIOD_S)

    def _withdraw(self, detail: str) -> None:
        self.granted, self.detail = False, detail
