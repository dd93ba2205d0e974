"""Readiness and watchdog messages to systemd (sd_notify(3)). Outside a unit nothing is sent."""

import asyncio
import contextlib
import os
import socket

from wadc.support.text import printable


def notify(text: str) -> None:
    """Send one assignment, such as "READY=1" or "STATUS=paused: no data". Never blocks and never raises."""
    address = os.environ.get("NOTIFY_SOCKET", "")
    if not address.startswith(("/", "@")):
        return
    if address.startswith("@"):
        address = "\0" + address[1:]
    # A status quotes device names, and a line break in one would begin an assignment of the device's choosing.
    line = printable(text[:1000])
    with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock:
        sock.setblocking(False)
        sock.sendto(line.encode(), address)


def watchdog_period_s() -> float | None:
    """How often to send "WATCHDOG=1": a third of the unit's WatchdogSec, or None if this process is not watched."""
    microseconds = os.environ.get("WATCHDOG_USEC", "")
    watched = os.environ.get("WATCHDOG_PID", str(os.getpid()))
    if not microseconds.isdecimal() or int(microseconds) == 0 or watched != str(os.getpid()):
        return None
    return int(microseconds) / 3e6


async def feed_watchdog() -> None:
    """Run it in the frame path's event loop, so that it falls silent when that hangs."""
    while period_s := watchdog_period_s():
        notify("WATCHDOG=1")
        await asyncio.sleep(period_s)
