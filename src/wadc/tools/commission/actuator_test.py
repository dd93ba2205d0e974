"""The caller's end of `wadc test-actuator`: it has the running gateway make the test, or starts a private one."""

import asyncio
import os
import signal
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from wadc.gateway.actuator_test.acceptance import Acceptance
from wadc.gateway.host import logs
from wadc.gateway.serve.operator.claims import claim_actuators
from wadc.gateway.serve.operator.client import NoGateway, ask
from wadc.gateway.serve.operator.console import Request, identify
from wadc.gateway.service.private_gateway import private_gateway, site_to_test
from wadc.gateway.service.probe_orders import order_to_test
from wadc.gateway.state.layout import StatePaths
from wadc.site import Actuator, Site
from wadc.support.errors import JobFailed
from wadc.tools.commission.ordering import order, showing_progress

INTERRUPTED = "interrupted; the test has no result"


def run_test(
    site: Site, actuator: Actuator, amplitude: float | None, seconds: int, confirm: Callable[[str], None]
) -> Acceptance:
    """`confirm` is told what will be sent, and raises to refuse."""
    arguments = {"actuators": [actuator.name], "amplitude": amplitude, "seconds": seconds}
    if _gateway_controls(site):
        try:
            return Acceptance(**order(site, "test-actuator", arguments, confirm))
        except KeyboardInterrupt:
            raise JobFailed(INTERRUPTED) from None
    site, request = (
        site_to_test(site, actuator),
        Request("test-actuator", identify(os.getpid(), os.getuid()), arguments),
    )
    wanted = order_to_test(site, request)
    with claim_actuators([actuator]):
        confirm(wanted.words)
        logs.configure("text", "error")
        with showing_progress() as show:
            request = replace(request, arguments=arguments | {"confirmed": wanted.token}, progress=show)
            return Acceptance(**asyncio.run(_test_alone(site, request)))


def _gateway_controls(site: Site) -> bool:
    try:
        return bool(ask(StatePaths(site.gateway.state_dir).socket, "status")["mode"] == "control")
    except NoGateway:
        return False


async def _test_alone(site: Site, request: Request) -> dict[str, Any]:
    async def test() -> dict[str, Any]:
        async with private_gateway(site) as gateway:
            return await gateway.commissioning.test(request)

    task = asyncio.create_task(test())
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        # Only the first counts: a second would cut the last zero short.
        asyncio.get_running_loop().add_signal_handler(number, lambda: task.cancelling() or task.cancel())
    try:
        return await task
    except asyncio.CancelledError:
        raise JobFailed(INTERRUPTED) from None
