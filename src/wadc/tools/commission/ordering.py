"""Has the running gateway move its actuators, once a person has confirmed what that gateway says it will do."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from wadc.gateway.serve.operator.client import ask
from wadc.gateway.serve.operator.tested import tables_digest
from wadc.gateway.state.layout import StatePaths
from wadc.site import Site
from wadc.support.progress import progress
from wadc.support.text import printable

SILENCE_S = 15.0  # the gateway reports twice a second, except while it waits for the disk


def order(site: Site, command: str, arguments: dict[str, Any], confirm: Callable[[str], None]) -> dict[str, Any]:
    """The gateway goes on for as long as this call waits for it. `confirm` raises to refuse."""
    socket, arguments = StatePaths(site.gateway.state_dir).socket, arguments | {"tables": tables_digest(site)}
    offer = ask(socket, f"announce-{command}", arguments, timeout_s=SILENCE_S)
    confirm("\n".join(map(printable, offer["words"].splitlines())))
    with showing_progress() as show:
        return ask(socket, command, arguments | {"confirmed": offer["token"]}, show, SILENCE_S)


@contextmanager
def showing_progress() -> Iterator[Callable[[dict[str, Any]], None]]:
    """The bar begins again with each step of the job."""
    with progress("starting", 1.0) as advance:
        done = 0.0

        def show(news: dict[str, Any]) -> None:
            nonlocal done
            before, done = done, news.get("share", 0.0)
            advance(done - before, printable(news["doing"]))

        yield show
