"""`wadc disturb`: an event for a running emulator."""

from typing import Annotated

import typer

from wadc.cli.grid_options import EVENT_KINDS, USUAL_EVENT_PORT
from wadc.support.errors import BadInput
from wadc.support.text import printable


def disturb(
    event: Annotated[str, typer.Argument(metavar="KIND[:DETAIL]", help=EVENT_KINDS)],
    emulator: Annotated[
        str, typer.Option(metavar="HOST:PORT", help="Its address for events, as `wadc emulate` prints it.")
    ] = f"127.0.0.1:{USUAL_EVENT_PORT}",
) -> None:
    """Make an event happen now in a running emulator, such as a fault or the loss of a PMU."""
    from wadc.emulator.event_port import send_event
    from wadc.site.table import host_and_port

    try:
        host, port = host_and_port(emulator)
    except ValueError:
        raise BadInput(f"--emulator {emulator!r}: write HOST:PORT, such as 127.0.0.1:{USUAL_EVENT_PORT}") from None
    print(printable(send_event(host, port, event)))
