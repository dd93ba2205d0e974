"""What one master may ask, and the replies: ASDUs in, ASDUs out.

A confirmation or a refusal mirrors the request with another cause of transmission, as IEC 60870-5-101 has it.
"""

import math
import struct
import time
from collections.abc import Callable, Iterable

from hat.drivers import iec104
from hat.drivers.iec104 import CommandReqCause, CommandResCause, DataResCause
from hat.drivers.iec104.encoder import Encoder

from wadc.gateway.serve.scada.iec104.readings import Reading, Readings, tagged_s, time_tag
from wadc.gateway.serve.scada.outstation import Outcome, Outstation
from wadc.gateway.serve.scada.point_list import COMMAND_ADDRESS
from wadc.site.scada import Iec104

HEADER = struct.Struct("<BBBBH")  # type, number of objects, cause, originator, common address
TEST_BIT, NEGATIVE_BIT = 0x80, 0x40  # of the cause
BROADCAST = 0xFFFF
WHOLE_STATION = 20  # the qualifier of a general interrogation
# Single and double commands, without and with a time tag; then interrogation, read, clock and test.
REQUEST_BYTES = {45: 10, 46: 10, 58: 17, 59: 17, 100: 10, 102: 9, 103: 16, 107: 18}
COMMANDS = {"ON": "arm", "OFF": "disarm"}

ENCODER = Encoder()


def data_asdus(
    readings: Iterable[Reading], common_address: int, cause: DataResCause, time_s: float | None = None, to: int = 0
) -> list[bytes]:
    """The readings as ASDUs, with a time tag if they have a time. `to` is the originator that asked for them."""
    tag = None if time_s is None else time_tag(time_s)
    messages = [iec104.DataMsg(False, to, common_address, each.address, each.data(), tag, cause) for each in readings]
    return [bytes(asdu) for asdu in ENCODER.encode(messages)]


def mirrored(asdu: bytes, cause: CommandResCause, accepted: bool = False) -> bytes:
    return asdu[:2] + bytes([asdu[2] & TEST_BIT | cause.value | (0 if accepted else NEGATIVE_BIT)]) + asdu[3:]


class Requests:
    """One connection's requests, taken in turn."""

    def __init__(
        self,
        table: Iec104,
        outstation: Outstation,
        readings: Readings,
        client: str,
        clock: Callable[[], float] = time.time,
    ) -> None:
        self._table, self._outstation, self._readings = table, outstation, readings
        self._client, self._clock = client, clock
        self._selected, self._selected_s = "", -math.inf

    async def replies(self, asdu: bytes) -> list[bytes]:
        """Raises ValueError for a garbled request, after which the connection cannot be trusted."""
        if len(asdu) < HEADER.size:
            raise ValueError("no header")
        kind, objects, _, _, common_address = HEADER.unpack_from(asdu)
        if kind not in REQUEST_BYTES:
            return [mirrored(asdu, CommandResCause.UNKNOWN_TYPE)]
        if objects != 1 or len(asdu) != REQUEST_BYTES[kind]:
            raise ValueError("not one object")
        (request,) = ENCODER.decode(asdu)
        if common_address == BROADCAST and isinstance(request, iec104.InterrogationMsg | iec104.ClockSyncMsg):
            asdu = asdu[:4] + self._table.common_address.to_bytes(2, "little") + asdu[HEADER.size :]
        elif common_address != self._table.common_address:
            return [mirrored(asdu, CommandResCause.UNKNOWN_ASDU_ADDRESS)]
        if isinstance(request, iec104.CommandMsg):
            return await self._command(request, asdu)
        if isinstance(request, iec104.ReadMsg) and request.cause == iec104.ReadReqCause.REQUEST:
            return self._read(request, asdu)
        if isinstance(request, iec104.ReadMsg) or asdu[2] & ~TEST_BIT != CommandReqCause.ACTIVATION.value:
            return [mirrored(asdu, CommandResCause.UNKNOWN_CAUSE)]
        if isinstance(request, iec104.InterrogationMsg) and request.request == WHOLE_STATION:
            return self._interrogation(request, asdu)
        # There are no groups, and the clock is not SCADA's to set: the PMUs' timestamps are judged by it.
        return [mirrored(asdu, CommandResCause.ACTIVATION_CONFIRMATION, isinstance(request, iec104.TestMsg))]

    def _interrogation(self, request: iec104.InterrogationMsg, asdu: bytes) -> list[bytes]:
        readings, cause = self._readings.told.values(), DataResCause.INTERROGATED_STATION
        return [
            mirrored(asdu, CommandResCause.ACTIVATION_CONFIRMATION, accepted=True),
            *data_asdus(readings, self._table.common_address, cause, to=request.originator_address),
            mirrored(asdu, CommandResCause.ACTIVATION_TERMINATION, accepted=True),
        ]

    def _read(self, request: iec104.ReadMsg, asdu: bytes) -> list[bytes]:
        if not (reading := self._readings.told.get(request.io_address)):
            return [mirrored(asdu, CommandResCause.UNKNOWN_IO_ADDRESS)]
        return data_asdus([reading], self._table.common_address, DataResCause.REQUEST, to=request.originator_address)

    async def _command(self, request: iec104.CommandMsg, asdu: bytes) -> list[bytes]:
        if request.io_address != COMMAND_ADDRESS:
            return [mirrored(asdu, CommandResCause.UNKNOWN_IO_ADDRESS)]
        selected, self._selected = self._selected, ""  # a selection serves once
        if request.cause == CommandReqCause.DEACTIVATION:
            return [mirrored(asdu, CommandResCause.DEACTIVATION_CONFIRMATION, accepted=bool(selected))]
        if request.cause != CommandReqCause.ACTIVATION or request.is_negative_confirm:
            return [mirrored(asdu, CommandResCause.UNKNOWN_CAUSE)]
        refused = [mirrored(asdu, CommandResCause.ACTIVATION_CONFIRMATION)]
        confirmed = [mirrored(asdu, CommandResCause.ACTIVATION_CONFIRMATION, accepted=True)]
        command = COMMANDS.get(request.command.value.name, "command")
        if not self._outstation.permits(command, self._client):
            return refused
        if why := self._fault(request, command, selected):
            self._outstation.refuse(command, self._client, why)
            return refused
        if request.command.select:
            self._selected, self._selected_s = command, self._clock()
            return confirmed
        if await self._outstation.carry_out(command, self._client) not in (Outcome.DONE, Outcome.ALREADY):
            return refused
        return [*confirmed, mirrored(asdu, CommandResCause.ACTIVATION_TERMINATION, accepted=True)]

    def _fault(self, request: iec104.CommandMsg, command: str, selected: str) -> str:
        """Why this command must not be carried out, or empty. An arm must show that it is not old."""
        limit_s = self._table.max_command_age_s
        if command not in COMMANDS.values():
            return "it is neither ON nor OFF"
        if request.is_test:
            return "it is marked as a test"
        if request.time and not request.time.invalid:
            try:
                age_s = self._clock() - tagged_s(request.time)
            except ValueError:
                return "its time tag is no time"
            side = "old" if age_s > 0 else "ahead"
            return "" if abs(age_s) <= limit_s else f"its time tag, read as UTC, is {abs(age_s):.0f} s {side}"
        is_selected = selected == command and 0 <= self._clock() - self._selected_s <= limit_s
        if command == "arm" and not (request.command.select or is_selected):
            return f"its age is not known; give it a time tag, or select it at most {limit_s:g} s before"
        return ""
