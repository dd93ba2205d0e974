"""A permissive contact read over Modbus/TCP. It fails open: no answer is no permission."""

import asyncio
from functools import partial

from wadc.actuator_bridge.driver import Refusal
from wadc.actuator_bridge.modbus.connection import Connection, Reply, read_request, stay_connected
from wadc.actuator_bridge.modbus.registers import Contact
from wadc.actuator_bridge.modbus.url import parse_url


class PolledPermissive:
    """`granted` is never older than `period_s + reply_s`."""

    def __init__(self, url: str, unit: int, contact: Contact, *, period_s: float = 0.1, reply_s: float = 0.4) -> None:
        self.granted = False
        self.detail = "connecting"
        self._address, self._contact, self._period_s = parse_url(url), contact, period_s
        self._connection = partial(Connection, unit, reply_s)

    async def run(self) -> None:
        try:
            await stay_connected(self._address, self._connection, self._poll, self._withdraw)
        finally:
            self._withdraw("stopped")

    async def _poll(self, connection: Connection) -> None:
        while True:
            answer: asyncio.Future[Reply] = asyncio.Future()
            connection.start(read_request(self._contact.table, self._contact.address), answer.set_result)
            await connection.wait(until=answer)
            if isinstance(reply := answer.result(), Refusal):
                self._withdraw(f"{self._contact} cannot be read ({reply})")
            elif self._contact.is_closed(reply[0]):
                self.granted, self.detail = True, f"granted on {self._contact}"
            else:
                self._withdraw(f"withheld on {self._contact}")
            await connection.wait(self._period_s)

    def _withdraw(self, detail: str) -> None:
        self.granted, self.detail = False, detail
