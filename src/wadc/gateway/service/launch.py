"""The order in which `wadc run` loads its libraries and forks its processes, so that they share what they can."""

import os
from pathlib import Path

from wadc.gateway.host import logs
from wadc.gateway.host.processes import fork_ahead
from wadc.site import Site
from wadc.support import access


def launch(site: Site, file: Path, digest: str) -> None:
    """Runs the gateway until SIGTERM or SIGINT. `site` was read from `file`, whose SHA-256 is `digest`."""
    os.umask(os.umask(access.PRIVATE_UMASK) | access.PRIVATE_UMASK)  # the other processes inherit it
    fork_ahead(name for name, table in (("scada", site.scada), ("iec104", site.iec104)) if table)

    import wadc.gateway.messages.status  # noqa: F401 (with NumPy)

    fork_ahead(["web"])

    from wadc.c37118.data import compile_codec
    from wadc.gateway.service.appliance import run_gateway

    compile_codec()
    fork_ahead(["worker", *(["archive"] if site.archive else []), *["output"] * len(site.outputs)])
    logs.configure(site.gateway.log_format, site.gateway.log_level)  # last, since it starts a thread
    run_gateway(site, file, digest)
