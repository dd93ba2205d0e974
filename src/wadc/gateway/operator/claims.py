"""One writer for each actuator on this host. Across hosts, the link notices a foreign heartbeat instead."""

import errno
import hashlib
import socket
import sys
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager

from wadc.site import Actuator
from wadc.support.errors import JobFailed


@contextmanager
def claim_actuators(actuators: Iterable[Actuator]) -> Iterator[None]:
    """A claim is a name in Linux's abstract socket namespace: it needs no file, and ends with the process."""
    with ExitStack() as claims:
        for actuator in actuators if sys.platform == "linux" else ():
            identity = repr((*actuator.device, actuator.register_map.setpoint_address))
            try:
                claim = claims.enter_context(socket.socket(socket.AF_UNIX))
                claim.bind(f"\0wadc-actuator-{hashlib.sha256(identity.encode()).hexdigest()[:32]}")
            except OSError as error:
                name = f"the actuator of {actuator.name} ({actuator.url}, unit {actuator.unit})"
                if error.errno == errno.EADDRINUSE:
                    raise JobFailed(
                        f"{name} is held by another gateway in control mode, or by an actuator test"
                    ) from None
                raise JobFailed(f"cannot claim {name}: {error.strerror}") from None
        yield
