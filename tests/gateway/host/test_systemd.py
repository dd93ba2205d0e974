import os
import socket

import pytest

from wadc.gateway.host import systemd


@pytest.fixture(params=["path", "abstract"])
def manager(request, tmp_path, monkeypatch):
    address = str(tmp_path / "n") if request.param == "path" else f"@wadc-test-{os.getpid()}"
    monkeypatch.setenv("NOTIFY_SOCKET", address)
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock:
        sock.bind(address.replace("@", "\0"))
        sock.settimeout(5)
        yield sock


def test_a_name_in_a_status_cannot_add_an_assignment(manager):
    systemd.notify("STATUS=paused: no data from G1\nMAINPID=1")
    assert manager.recv(4096) == b"STATUS=paused: no data from G1 MAINPID=1"


def test_a_manager_that_does_not_read_blocks_nobody(manager):
    for _ in range(2000):
        systemd.notify("WATCHDOG=1")
    assert manager.recv(4096) == b"WATCHDOG=1"


@pytest.mark.parametrize(
    ("microseconds", "pid", "period_s"),
    [("6000000", os.getpid(), 2.0), ("6000000", 1, None), ("0", os.getpid(), None), ("", os.getpid(), None)],
    ids=["watched", "another process", "off", "unset"],
)
def test_watchdog_period(monkeypatch, microseconds, pid, period_s):
    monkeypatch.setenv("WATCHDOG_USEC", microseconds)
    monkeypatch.setenv("WATCHDOG_PID", str(pid))
    assert systemd.watchdog_period_s() == period_s
