"""The operator's end of the gateway's Unix socket. It imports little, so that a disarm is not kept waiting."""

import json
import os
import socket
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from wadc.support.errors import BadInput, JobFailed

VERSION = 1
MAX_PATH_BYTES = 100  # a socket's address holds 108 bytes on Linux and 104 on macOS
MAX_REQUEST_BYTES = 16_384
MAX_TEXT = 500
TIMEOUT_S = 5.0


class NoGateway(JobFailed):
    """Nothing listens on the socket."""


@contextmanager
def socket_address(path: Path) -> Iterator[str]:
    """A name for `path` that fits a socket's address, however deep its folder lies."""
    if len(os.fsencode(path)) <= MAX_PATH_BYTES:
        yield str(path)
    elif sys.platform == "linux":
        folder = os.open(path.parent, os.O_PATH)
        try:
            yield f"/proc/self/fd/{folder}/{path.name}"
        finally:
            os.close(folder)
    else:
        import tempfile

        with tempfile.TemporaryDirectory(dir="/tmp") as short:
            os.symlink(path.parent.absolute(), f"{short}/state")
            yield f"{short}/state/{path.name}"


def ask(
    path: Path,
    command: str,
    arguments: dict[str, Any] | None = None,
    on_progress: Callable[[dict[str, Any]], None] = lambda news: None,
    timeout_s: float = TIMEOUT_S,
) -> dict[str, Any]:
    """The gateway's answer. Raises its refusal, or JobFailed if it sends nothing for `timeout_s`."""
    request = json.dumps({"version": VERSION, "command": command, "arguments": arguments or {}}).encode() + b"\n"
    if len(request) > MAX_REQUEST_BYTES:
        raise BadInput(f"{command}: the request is longer than {MAX_REQUEST_BYTES} bytes")
    try:
        with socket.socket(socket.AF_UNIX) as link:
            link.settimeout(timeout_s)
            with socket_address(path) as address:
                link.connect(address)
            link.sendall(request)
            with link.makefile("rb") as stream:
                while "progress" in (reply := json.loads(stream.readline())):
                    on_progress(reply["progress"])
    except (FileNotFoundError, ConnectionRefusedError, NotADirectoryError):
        raise NoGateway(f"no gateway is running with the state folder {path.parent}") from None
    except PermissionError:
        raise JobFailed(
            f"{path}: permission denied; only the service's user and the site file's groups may ask"
        ) from None
    except (OSError, ValueError):
        raise JobFailed(f"the gateway at {path} did not answer; `{command}` may not have been done") from None
    if "refused" in reply:
        raise (BadInput if reply.get("bad_input") else JobFailed)(reply["refused"])
    return dict(reply["result"])
