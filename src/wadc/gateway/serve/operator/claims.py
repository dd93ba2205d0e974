"""One writer for each actuator on this host. Across hosts, the link notices a foreign heartbeat instead."""

import errno
import hashlib
import socket
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager

from wadc.site import Actuator
from wadc.support.errors import JobFailed

NAMESPACE = "wadc-actuator"


class Claims:
    """A claim is a name in Linux's abstract socket namespace: it needs no file, and ends with the process.

    Each actuator has two seats. A gateway of a pair takes one, so that both may run on one host; any other takes both.
    """

    def __init__(self, seats: Sequence[int] = (0, 1)) -> None:
        self._seats = seats
        self._held: dict[str, socket.socket] = {}

    def add(self, actuators: Iterable[Actuator]) -> None:
        """All of them, or none."""
        wanted = self._names(actuators) if sys.platform == "linux" else {}
        new = {name: each for name, each in wanted.items() if name not in self._held}
        with ExitStack() as undo:
            self._held |= {name: undo.enter_context(_claim(name, actuator)) for name, actuator in new.items()}
            undo.pop_all()

    def keep_only(self, actuators: Iterable[Actuator]) -> None:
        for name in self._held.keys() - self._names(actuators).keys():
            self._held.pop(name).close()

    def _names(self, actuators: Iterable[Actuator]) -> dict[str, Actuator]:
        return {_name(each) + "+" * seat: each for each in actuators for seat in self._seats}


@contextmanager
def claim_actuators(actuators: Iterable[Actuator]) -> Iterator[Claims]:
    claims = Claims()
    claims.add(actuators)
    try:
        yield claims
    finally:
        claims.keep_only(())


def _name(actuator: Actuator) -> str:
    return f"\0{NAMESPACE}-{hashlib.sha256(actuator.endpoint.identity.encode()).hexdigest()[:32]}"


def _claim(name: str, actuator: Actuator) -> socket.socket:
    claim = socket.socket(socket.AF_UNIX)
    try:
        claim.bind(name)
    except OSError as error:
        claim.close()
        what = f"the actuator of {actuator.name} ({actuator.endpoint})"
        if error.errno == errno.EADDRINUSE:
            raise JobFailed(f"{what} is held by another gateway in control mode, or by an actuator test") from None
        raise JobFailed(f"cannot claim {what}: {error.strerror}") from None
    return claim
