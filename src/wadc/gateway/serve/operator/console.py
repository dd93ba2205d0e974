"""The Unix socket behind `wadc arm` and its kin. One JSON line asks; lines of progress may come before the answer."""

import asyncio
import json
import os
import pwd
import re
import shutil
import socket
import struct
import sys
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from wadc.gateway.serve.operator.client import MAX_REQUEST_BYTES, MAX_TEXT, TIMEOUT_S, VERSION, socket_address
from wadc.support.access import set_access
from wadc.support.errors import BadInput, JobFailed
from wadc.support.text import printable

FINISHED_ANYWAY = ("status", "disarm")  # any other command is cancelled when its caller leaves
NO_LOGIN = 2**32 - 1
SO_PEERGROUPS, MAX_OPTION_BYTES = 59, 1024  # Linux's, which Python does not name; and the most that Python asks for
PERSON = re.compile(r"(.*) \(uid \d+, process \d+(?:, logged in as (.*))?\)")  # as `identify` writes it


class Caller(NamedTuple):
    """The process at the other end of the socket."""

    uid: int
    groups: frozenset[int]


@dataclass(frozen=True)
class Request:
    command: str
    who: str
    arguments: dict[str, Any] = field(default_factory=dict)
    progress: Callable[[dict[str, Any]], None] = lambda news: None
    local: bool = True  # it came by this socket, and not from SCADA
    caller: Caller | None = None  # where the kernel tells

    def argument(self, name: str, kind: type, default: Any = None) -> Any:
        value = self.arguments.get(name)
        if value is None:
            return default
        if type(value) is not kind and (kind, type(value)) != (float, int):
            raise BadInput(f"{self.command}: `{name}` must be of type {kind.__name__}")
        return value

    def text(self, name: str) -> str:
        """An argument in the operator's own words, for the journal."""
        if len(text := self.argument(name, str, "").strip()) > MAX_TEXT:
            raise BadInput(f"{self.command}: `{name}` may have at most {MAX_TEXT} characters")
        return printable(text)


Answer = dict[str, Any] | bytes  # bytes are JSON already
Handler = Callable[[Request], Awaitable[Answer]]  # raises JobFailed or BadInput to refuse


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


def person_in(who: str) -> str:
    """The person behind a caller, who stays the same under sudo and from one process to the next."""
    return (match[2] or match[1]) if (match := PERSON.match(who)) else who


def _caller(peer: socket.socket) -> tuple[str, Caller | None]:
    """As the kernel reports it: the caller has no say. Looking a name up may wait for a directory server."""
    if sys.platform != "linux":
        return "a user of the service's group", None
    pid, uid, gid = struct.unpack("iII", peer.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))
    try:
        groups = list(memoryview(peer.getsockopt(socket.SOL_SOCKET, SO_PEERGROUPS, MAX_OPTION_BYTES)).cast("I"))
    except OSError:  # it is in over 256 groups
        groups = os.getgrouplist(_user(uid), gid)
    return identify(pid, uid), Caller(uid, frozenset([gid, *groups]))


def _bind(path: Path, group: str | None, others: Sequence[int]) -> socket.socket:
    listener = socket.socket(socket.AF_UNIX)
    try:
        path.unlink(missing_ok=True)  # left by a kill: the folder's lock says that nobody else serves it
        with socket_address(path) as address:
            listener.bind(address)
        # Nobody can connect before `listen`, so the mode is right from the first caller on.
        set_access(path, 0o660, others)
        if group is not None:
            shutil.chown(path, group=group)
    except (OSError, LookupError) as error:
        listener.close()
        if isinstance(error, LookupError):
            raise BadInput(f"[gateway] operator_group = {group!r}: this host has no such group") from None
        hint = f"; is the service's user a member of {group!r}?" if group and isinstance(error, PermissionError) else ""
        raise JobFailed(f"cannot open the operator's socket {path}: {error.strerror or error}{hint}") from None
    return listener


async def serve(path: Path, handle: Handler, group: str | None = None, others: Sequence[int] = ()) -> None:
    """Answers until cancelled. `group` and `others` can connect, and `handle` decides what each may do."""
    server = await asyncio.start_unix_server(
        partial(_answer, handle), sock=_bind(path, group, others), limit=MAX_REQUEST_BYTES
    )
    try:
        await asyncio.Future()
    finally:
        server.close()
        with suppress(OSError):
            os.unlink(path)


def _parse(line: bytes) -> tuple[str, dict[str, Any]]:
    try:
        request = json.loads(line)
        if request["version"] != VERSION:
            raise JobFailed(f"the running gateway knows only requests of version {VERSION}")
        return str(request["command"]), dict(request.get("arguments", {}))
    except (ValueError, KeyError, TypeError, RecursionError):
        raise JobFailed("the request is not understood") from None


async def _answer(handle: Handler, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    def send(reply: dict[str, Any]) -> None:
        writer.write(json.dumps(reply).encode() + b"\n")

    try:
        line = await asyncio.wait_for(reader.readuntil(b"\n"), TIMEOUT_S)
        who, caller = await asyncio.to_thread(_caller, writer.get_extra_info("socket"))
        try:
            command, arguments = _parse(line)
            request = Request(command, who, arguments, lambda news: send({"progress": news}), caller=caller)
            work = handle(request) if command in FINISHED_ANYWAY else attend(handle, request, reader)
            answer = await work
            writer.write(b'{"result": %s}\n' % (answer if isinstance(answer, bytes) else json.dumps(answer).encode()))
        except (JobFailed, BadInput) as refusal:
            send({"refused": str(refusal), "bad_input": isinstance(refusal, BadInput)})
        writer.close()
        await asyncio.wait_for(writer.wait_closed(), TIMEOUT_S)
    except (OSError, asyncio.IncompleteReadError, asyncio.LimitOverrunError):
        pass  # the caller left, or said nothing sensible in time
    finally:
        writer.transport.abort()


async def attend(handle: Handler, request: Request, reader: asyncio.StreamReader) -> Answer:
    """A caller that has given up was told that the command failed: to arm or probe after that would surprise."""
    if reader.at_eof():
        raise ConnectionResetError
    work, leaving = asyncio.ensure_future(handle(request)), asyncio.ensure_future(reader.readline())
    try:
        await asyncio.wait([work, leaving], return_when=asyncio.FIRST_COMPLETED)
    finally:
        work.cancel()
        leaving.cancel()
        await asyncio.gather(work, leaving, return_exceptions=True)
    if work.cancelled():
        raise ConnectionResetError
    return work.result()
