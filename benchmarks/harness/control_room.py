"""All that runs beside the frame path at a real site: the archive, an RTU that polls, and a PDC that takes a stream."""

import socket
import struct
import sys
import time

from benchmarks.harness.gateway import free_address, table
from wadc.c37118.frames import Command, encode_command
from wadc.site.table import host_and_port

IDCODE, REGISTERS, POLL_S = 900, 58, 1.0
READ_POINTS = struct.pack(">HHHBBHH", 1, 0, 6, 1, 4, 0, REGISTERS)


class ControlRoom:
    def __init__(self):
        self._scada, self._output = free_address(), free_address()

    def tables(self, stations):
        output = table("[[output]]", listen=self._output, idcode=IDCODE, stations=stations)
        return [table("[archive]"), table("[scada]", listen=self._scada), output]

    def attend(self):
        """For a process of its own, which ends if either server fails it."""
        pdc, rtu, polled_s = _connect(self._output), _connect(self._scada), 0.0
        pdc.sendall(encode_command(IDCODE, Command.SEND_CFG2) + encode_command(IDCODE, Command.DATA_ON))
        while pdc.recv(1 << 16):
            if time.monotonic() - polled_s >= POLL_S:
                polled_s = time.monotonic()
                rtu.sendall(READ_POINTS)
                if len(rtu.recv(4096)) != 9 + 2 * REGISTERS:
                    return

    def require_served(self, status, attending):
        archive, (output,) = status["archive"], status["outputs"]
        if not (attending.is_alive() and output["clients"] and archive["frames"]) or archive["error"]:
            sys.exit(f"not everything was on: {archive}, {output}, clients attending: {attending.is_alive()}")


def _connect(address):
    while True:
        try:
            return socket.create_connection(host_and_port(address))
        except ConnectionRefusedError:
            time.sleep(0.2)
