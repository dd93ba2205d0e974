"""For `wadc test-actuator` while no gateway runs in control mode: the frame path alone, with that one actuator."""

import asyncio
import tempfile
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path
from typing import Any

from wadc.gateway.serve.operator import tested
from wadc.gateway.service.appliance import Appliance
from wadc.gateway.service.warm_up import warm_up
from wadc.gateway.state.folder import StateFolder
from wadc.site import Actuator, Site
from wadc.site.schema import Control
from wadc.support.errors import JobFailed


def site_to_test(site: Site, actuator: Actuator) -> Site:
    """Never armed, and with no design that it could run."""
    gateway = site.gateway.model_copy(update={"mode": "control"})
    control = Control(band_hz=site.control.band_hz, signals=site.control.signals)
    return site.model_copy(update={"gateway": gateway, "control": control, "actuators": [actuator], "standby": None})


@asynccontextmanager
async def private_gateway(site: Site) -> AsyncIterator[Appliance]:
    """It serves nothing and has no worker. Of its record, only the test's own entries reach the site's journal."""

    async def journal(kind: str, text: str, **fields: Any) -> None:
        try:
            await asyncio.to_thread(tested.journal, site, text, fields)
        except JobFailed as failure:
            raise JobFailed(f"nothing was sent, since the test cannot be journalled: {failure}") from None

    tested.prepare(site)
    await asyncio.to_thread(warm_up, site)
    with tempfile.TemporaryDirectory() as scratch, StateFolder(Path(scratch)) as folder:
        gateway = Appliance(site, folder)
        gateway.commissioning.testing.journal = journal
        try:
            await gateway.path.connect(gateway.spawn)
            gateway.spawn(gateway.path.keep_time())
            yield gateway
        finally:
            await gateway.shut_down()
