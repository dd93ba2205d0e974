"""The Unix socket behind `wadc arm`, `disarm` and `status`: one JSON line each way."""

import asyncio
import json
import os
import pwd
import shutil
import socket
import struct
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from wadc.support.errors import BadInput, JobFailed

VERSION = 1
COMMANDS = ("status", "arm", "disarm")
MAX_PATH_BYTES = 100  # a socket's address holds 108 bytes on Linux and 104 on macOS
MAX_REQUEST_BYTES = 1024
TIMEOUT_S = 5.0
NO_LOGIN = 2**32 - 1

Handler = Callable[[str, str], dict[str, Any]]


@contextmanager
def _address(path: Path) -> Iterator[str]:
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
        with tempfile.TemporaryDirectory(dir="/tmp") as short:
            os.symlink(path.parent.absolute(), f"{short}/state")
            yield f"{short}/state/{path.name}"


def _user(uid: int) -> str:
    try:
        return pwd.getpwuid(uid).pw_name
    except KeyError:
        return f"user {uid}"


def identify(pid: int, uid: int) -> str:
    """For the journal. Under sudo the kernel still knows who logged in."""
    login = ""
    with suppress(OSError, ValueError):
        if (login_uid := int(Path(f"/proc/{pid}/loginuid").read_text())) not in (uid, NO_LOGIN):
            login = f", logged in as {_user(login_uid)}"
    return f"{_user(uid)} (uid {uid}, process {pid}{login})"


async def _caller(peer: socket.socket) -> str:
    """As the kernel reports it: the caller has no say."""
    if sys.platform != "linux":
        return "a user of the service's group"
    pid, uid, _ = struct.unpack("iII", peer.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))
    return await asyncio.to_thread(identify, pid, uid)  # looking a name up may ask a directory server


def _bind(path: Path, group: str | None) -> socket.socket:
    listener = socket.socket(socket.AF_UNIX)
    try:
        path.unlink(missing_ok=True)  # left by a kill: the folder's lock says that nobody else serves it
        with _address(path) as address:
            listener.bind(address)
        # Nobody can connect before `listen`, so the mode is right from the first caller on.
        path.chmod(0o660)
        if group is not None:
            shutil.chown(path, group=group)
    except (OSError, LookupError) as error:
        listener.close()
        if isinstance(error, LookupError):
            raise BadInput(f"[gateway] operator_group = {group!r}: this host has no such group") from None
        hint = f"; is the service's user a member of {group!r}?" if group and isinstance(error, PermissionError) else ""
        raise JobFailed(f"cannot open the operator's socket {path}: {error.strerror or error}{hint}") from None
    return listener


async def serve(path: Path, handle: Handler, group: str | None = None) -> None:
    """Answer with `handle(command, who)` until cancelled. It raises JobFailed to refuse."""
    server = await asyncio.start_unix_server(partial(_answer, handle), sock=_bind(path, group), limit=MAX_REQUEST_BYTES)
    try:
        await asyncio.Future()
    finally:
        server.close()
        with suppress(OSError):
            os.unlink(path)


def _command(line: bytes) -> str:
    try:
        request = json.loads(line)
        version, command = request["version"], request["command"]
    except (ValueError, KeyError, TypeError, RecursionError):
        raise JobFailed("the request is not understood") from None
    if version != VERSION or command not in COMMANDS:
        raise JobFailed(f"the running gateway knows only {', '.join(COMMANDS)}, in version {VERSION}")
    return str(command)


async def _answer(handle: Handler, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    try:
        async with asyncio.timeout(TIMEOUT_S):
            line = await reader.readuntil(b"\n")
            who = await _caller(writer.get_extra_info("socket"))
            try:
                command = _command(line)
                if command == "arm" and reader.at_eof():
                    return  # the caller gave up, and was told that it failed: arming now would surprise
                reply: dict[str, Any] = {"result": handle(command, who)}
            except JobFailed as refusal:
                reply = {"refused": str(refusal)}
            writer.write(json.dumps(reply).encode() + b"\n")
            writer.close()
            await writer.wait_closed()
    except (OSError, asyncio.IncompleteReadError, asyncio.LimitOverrunError):
        pass  # the caller left, or said nothing sensible in time
    finally:
        writer.transport.abort()


def ask(path: Path, command: str, timeout_s: float = TIMEOUT_S) -> dict[str, Any]:
    """The operator's end. Raises JobFailed with the gateway's refusal, or with why it cannot be reached."""
    try:
        with socket.socket(socket.AF_UNIX) as link:
            link.settimeout(timeout_s)
            with _address(path) as address:
                link.connect(address)
            link.sendall(json.dumps({"version": VERSION, "command": command}).encode() + b"\n")
            with link.makefile("rb") as stream:
                reply = json.loads(stream.readline())
    except (FileNotFoundError, ConnectionRefusedError, NotADirectoryError):
        raise JobFailed(f"no gateway is running with the state folder {path.parent}") from None
    except PermissionError:
        raise JobFailed(f"{path}: permission denied; only the service's user and its operator group may ask") from None
    except (OSError, ValueError):
        raise JobFailed(f"the gateway at {path} did not answer; `{command}` may not have been done") from None
    if "refused" in reply:
        raise JobFailed(reply["refused"])
    return dict(reply["result"])
