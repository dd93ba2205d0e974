"""A gateway with no socket open and no process started."""

import json
from contextlib import contextmanager

from tests.gateway.loop.closed import site
from wadc.gateway.serve.operator.console import Request
from wadc.gateway.service.appliance import Appliance
from wadc.gateway.state.folder import StateFolder


@contextmanager
def unplugged(state_dir, gateway=None, **tables):
    with StateFolder(state_dir) as folder:
        folder.flush()
        appliance = Appliance(site(gateway={"state_dir": str(state_dir)} | (gateway or {}), **tables), folder)
        appliance.arming.start()
        yield appliance


async def operate(gateway, command, local=True, **arguments):
    answer = await gateway.operate(Request(command, "ann", arguments, local=local))
    return json.loads(answer) if isinstance(answer, bytes) else answer
