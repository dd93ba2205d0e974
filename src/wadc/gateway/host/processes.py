"""Starts and ends the gateway's other processes, and is the first thing that each of them runs.

A process starts with nothing to do, and is told over its socket which function to run. The first of each kind is
forked while the gateway starts, and so shares its libraries' memory. Any later one is a new Python, since forking
a gateway with threads and open sockets would be neither safe nor quick.
"""

import asyncio
import ctypes
import gc
import logging
import os
import signal
import socket
import sys
import time
from collections.abc import Iterable
from importlib import import_module
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NoReturn

NICENESS = 5
POLL_S = 0.01  # for a process to have ended
ARGUMENT_SPAN = slice(45, 47)  # arg_start and arg_end in /proc/self/stat, counted from after the command's name

_forked: list[tuple[str, int, socket.socket]] = []  # those that wait for their work: name, id, and our end


class ParentLink(Connection):
    """The child's end of the socket, which blocks."""

    def receive(self) -> Any:
        """The next message. Raises EOFError once the gateway has gone, even in the middle of one."""
        try:
            return self.recv()
        except OSError:
            raise EOFError from None


def fork_ahead(names: Iterable[str]) -> None:
    """Forks a process of each name, for `start` to hand out. Call it before there is any thread or open file."""
    if sys.platform != "linux":  # elsewhere, system libraries do not survive a fork
        return
    gc.freeze()  # a collection would write to every shared page, and so copy it
    for name in names:
        ours, theirs = socket.socketpair()
        if not (pid := os.fork()):
            try:
                for end in (ours, *(end for _, _, end in _forked)):
                    end.close()  # or no child would see the gateway go
                _show_name(name)
                _run(theirs.detach(), name)
            finally:
                os._exit(1)  # whatever happens, it must never go on as a second gateway
        theirs.close()
        _forked.append((name, pid, ours))


def start(name: str) -> tuple[int, socket.socket]:
    """A process's id, and the socket on which it waits for ("module:function", arguments)."""
    if forked := next((each for each in _forked if each[0] == name), None):
        _forked.remove(forked)
        return forked[1:]
    ours, theirs = socket.socketpair()
    with theirs:
        theirs.set_inheritable(True)
        command = (sys.executable, "-P", "-m", __name__, str(theirs.fileno()), name)
        return os.posix_spawn(sys.executable, command, os.environ), ours


async def reap(pid: int, grace_s: float) -> None:
    """Waits for a process to end, and kills it after `grace_s`."""
    ended, until_s = False, time.monotonic() + grace_s
    try:
        while not (ended := _has_ended(pid)) and time.monotonic() < until_s:  # noqa: ASYNC110
            await asyncio.sleep(POLL_S)
    finally:
        if not ended:
            os.kill(pid, signal.SIGKILL)
    while not (ended or _has_ended(pid)):  # noqa: ASYNC110
        await asyncio.sleep(POLL_S)


def go_without(*modules: str) -> None:
    """Keeps modules out of this process that its libraries load only because they are installed, to save memory."""

    class Absent:
        def find_spec(self, name: str, *_: object) -> None:
            if name in modules:
                raise ModuleNotFoundError(f"this process goes without {name}", name=name)

    sys.meta_path.insert(0, Absent())


def _has_ended(pid: int) -> bool:
    try:
        return os.waitpid(pid, os.WNOHANG)[0] == pid
    except ChildProcessError:  # whoever started the gateway ignores SIGCHLD, so the kernel has reaped it
        return True


def _show_name(name: str) -> None:
    """Ends a forked process's command line in its name, as a new one's does, so that `ps` tells them apart."""
    start, end = map(int, Path("/proc/self/stat").read_text().rpartition(")")[2].split()[ARGUMENT_SPAN])
    last = f"\0{name}\0".encode()
    ctypes.memmove(start, b"wadc".ljust(end - start - len(last), b"\0") + last, end - start)


def _run(descriptor: int, name: str) -> NoReturn:
    status = 0
    try:
        # Signals for the process group are the gateway's to act on: it zeroes the setpoints first.
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            signal.signal(number, signal.SIG_IGN)
        os.nice(NICENESS)
        channel = ParentLink(descriptor)
        target, arguments = channel.receive()
        module, function = target.split(":")
        getattr(import_module(module), function)(channel, *arguments)
    except (EOFError, BrokenPipeError, ConnectionResetError):
        pass  # the gateway has gone
    except Exception:
        logging.getLogger("wadc").exception("%s: the process failed", name)
        status = 1
    finally:
        logging.shutdown()
        os._exit(status)  # without the exit handlers that a forked process has inherited


if __name__ == "__main__":
    _run(int(sys.argv[1]), sys.argv[2])
