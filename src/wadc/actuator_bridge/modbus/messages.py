"""Modbus requests and replies as bytes. No I/O."""

import struct

from wadc.actuator_bridge.driver import Refusal

READS = {"coil": 1, "discrete": 2, "holding": 3, "input": 4}
WRITE_COIL, WRITE_REGISTER, WRITE_REGISTERS = 5, 6, 16
EXCEPTIONS = {
    1: "illegal function",
    2: "illegal address",
    3: "illegal value",
    4: "device failure",
    5: "still at work",
    6: "device busy",
    10: "no path to the unit",
    11: "the unit does not respond",
}
TRANSIENT = (5, 6, 10, 11)
REQUEST = struct.Struct(">BHH")  # function, address, and a count or a value

Reply = tuple[int, ...] | Refusal  # the values read; none for a write


class Mismatch(Exception):
    """A reply that does not answer its request."""

    def __init__(self, field: str, found: int, expected: int) -> None:
        super().__init__(f"a reply does not match its request: its {field} is {found}, not {expected}")


def read_request(table: str, address: int, count: int = 1) -> bytes:
    return REQUEST.pack(READS[table], address, count)


def write_head(function: int, address: int, count: int = 1) -> bytes:
    """A write request, but for its words."""
    if function == WRITE_REGISTERS:
        return REQUEST.pack(function, address, count) + bytes([2 * count])
    return REQUEST.pack(function, address, 0)[:3]


def parse_reply(request: bytes, reply: bytes) -> Reply:
    function = request[0]
    if function > 4 and reply == request[: REQUEST.size]:
        return ()
    if len(reply) == 2 and reply[0] == function | 0x80:
        code = reply[1]
        hint = "; try write_function = 6" if (function, code) == (WRITE_REGISTERS, 1) else ""
        return Refusal(f"exception {code}, {EXCEPTIONS.get(code, 'unknown')}{hint}", code in TRANSIENT)
    _, address, count = REQUEST.unpack_from(request)
    size = 2 * count if function in (3, 4) else 1
    _require("function", reply[0], function)
    if function > 4:
        _require("length", len(reply), REQUEST.size)
        _, found_address, found = REQUEST.unpack(reply)
        _require("address", found_address, address)
        raise Mismatch("count" if function == WRITE_REGISTERS else "value", found, count)
    _require("byte count", reply[1], size)
    _require("length", len(reply), 2 + size)
    return struct.unpack_from(f">{count}H", reply, 2) if function in (3, 4) else (reply[2] & 1,)


def _require(field: str, found: int, expected: int) -> None:
    if found != expected:
        raise Mismatch(field, found, expected)
