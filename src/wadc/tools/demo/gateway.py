"""`wadc run` as a process of the demo's, watched through its page like any other gateway."""

import asyncio
import http.client
import json
import signal
import socket
import sys
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import Any

from wadc.gateway.host.server_process import end_with_parent
from wadc.gateway.service.warm_up import warm_up_monitoring
from wadc.support.errors import JobFailed

HOST, USUAL_PORT = "127.0.0.1", 9118
STOP_S = 10.0


class GatewayProcess:
    def __init__(self, process: asyncio.subprocess.Process, port: int, log: Path) -> None:
        self._process, self._port, self._log = process, port, log

    async def status(self) -> dict[str, Any] | None:
        """None while the page is not up."""
        if self._process.returncode is not None:
            last_lines = "\n".join(self._log.read_text(errors="replace").splitlines()[-8:])
            raise JobFailed(f"the gateway ended with status {self._process.returncode}:\n{last_lines}")
        return await asyncio.to_thread(self._get_status)

    def _get_status(self) -> dict[str, Any] | None:
        connection = http.client.HTTPConnection(HOST, self._port, timeout=5)
        try:
            connection.request("GET", "/api/status")
            response = connection.getresponse()
            return json.load(response) if response.status == 200 else None
        except (OSError, http.client.HTTPException):
            return None
        finally:
            connection.close()


def compile_ahead() -> None:
    """Fills the cache with much of the gateway's code, in a process beside the one that compiles the emulator's."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the demo's
    warm_up_monitoring()


def free_port() -> int:
    """The usual one if it is free."""
    try:
        listener = socket.create_server((HOST, USUAL_PORT))
    except OSError:
        listener = socket.create_server((HOST, 0))
    with listener:
        return int(listener.getsockname()[1])


@asynccontextmanager
async def running(site: Path, port: int) -> AsyncIterator[GatewayProcess]:
    log = site.with_suffix(".log")
    with log.open("wb") as output:
        process = await asyncio.create_subprocess_exec(
            *(sys.executable, "-P", "-m", "wadc", "run", site),
            stdin=asyncio.subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            start_new_session=True,  # Ctrl-C is the demo's, which stops the gateway while its actuators still answer
            preexec_fn=lambda: end_with_parent(signal.SIGTERM),
        )
    try:
        yield GatewayProcess(process, port, log)
    finally:
        with suppress(ProcessLookupError):
            process.terminate()
            try:
                await asyncio.wait_for(process.wait(), STOP_S)
            except TimeoutError:
                process.kill()
                await process.wait()
