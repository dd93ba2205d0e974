"""An emulated grid, a gateway started as its unit would start it, and a Prometheus that scrapes it."""

import json
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import ExitStack, suppress
from pathlib import Path
from urllib.parse import urlencode

import pytest

from tests.deploy.shipped import DEPLOY, unit_setting
from tests.gateway.serve.web.serving import fetch
from tests.gateway.serve.web.snapshots import HOSTILE
from tests.needs import program
from wadc.emulator.grids import load_grid

NOBODY = 65534
WADC = [sys.executable, "-m", "wadc"]


def free_address():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return f"127.0.0.1:{probe.getsockname()[1]}"


def as_nobody():
    """May still read, since this Python can lie in root's home; may write only what is nobody's."""
    if os.geteuid() != 0:
        return []
    nobody = [program("setpriv"), f"--reuid={NOBODY}", f"--regid={NOBODY}", "--clear-groups"]
    reading = [*nobody, "--inh-caps=+dac_read_search", "--ambient-caps=+dac_read_search"]
    # A container's root may lack that capability to hand on.
    return nobody if subprocess.run([*reading, "true"], capture_output=True).returncode else reading


class Substation(ExitStack):
    def start(self):
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory()))
        self.folder.chmod(0o755)
        self.instance, self._prometheus_address = free_address(), free_address()
        self.url, self.site = f"http://{self.instance}/", self.folder / "site.toml"
        self.notifications, self._processes = [], []
        self._start_emulator()
        self._start_prometheus()
        self.wait("the emulator's site file", self.site.exists)
        self._start_gateway()
        self.wait("READY=1", lambda: "READY=1" in self.notifications)

    def wait(self, what, condition, timeout_s=200):
        deadline_s = time.monotonic() + timeout_s
        while time.monotonic() < deadline_s and all(process.poll() is None for process in self._processes):
            with suppress(OSError):
                if result := condition():
                    return result
            time.sleep(0.2)
        pytest.fail("\n".join([f"waited in vain for {what}", *map(self.log, ("prometheus", "emulator", "gateway"))]))

    def status(self):
        return json.loads(fetch(self.url + "api/status")[1])

    def ask_prometheus(self, path, **parameters):
        code, text = fetch(f"http://{self._prometheus_address}/api/v1/{path}?{urlencode(parameters)}")
        assert code == 200, text
        return json.loads(text)["data"]

    def log(self, name):
        path = self.folder / f"{name}.log"
        return path.read_text() if path.exists() else ""

    def _run(self, name, command, **options):
        with open(self.folder / f"{name}.log", "w") as log:
            process = self.enter_context(subprocess.Popen(command, stdout=log, stderr=log, **options))
        self.callback(process.kill)
        self._processes.append(process)
        return process

    def _start_emulator(self):
        grid = self.folder / "grid.json"
        grid.write_text(json.dumps(load_grid("two-area").model).replace('"G2"', json.dumps(HOSTILE)))
        options = ["--pmu-port=0", "--actuator-port=0", f"--site-listen={self.instance}", f"--write-site={self.site}"]
        self._run("emulator", [*WADC, "emulate", grid, *options])

    def _start_prometheus(self):
        settings = shutil.copytree(DEPLOY / "prometheus", self.folder / "prometheus")
        (settings / "gateways.yml").write_text(json.dumps([{"targets": [self.instance]}]))
        shipped = (settings / "prometheus.yml").read_text()
        (settings / "prometheus.yml").write_text(shipped.replace(": 5s", ": 1s").replace(": 4s", ": 1s"))
        options = [f"--web.listen-address={self._prometheus_address}", f"--storage.tsdb.path={settings / 'data'}"]
        self._run("prometheus", [program("prometheus"), f"--config.file={settings / 'prometheus.yml'}", *options])

    def _start_gateway(self):
        self.home, self.state, self.cache = (self.folder / name for name in ("home", "state", "cache"))
        self.home.mkdir(0o555)
        for writable in (self.state, self.cache, self.folder / "archive"):
            writable.mkdir()
            if os.geteuid() == 0:
                os.chown(writable, NOBODY, NOBODY)
        environment = {
            "HOME": str(self.home),
            "NOTIFY_SOCKET": self._listen_as_systemd(),
            "WATCHDOG_USEC": "1000000",
            unit_setting("Environment").partition("=")[0]: str(self.cache),
        }
        self.gateway = self._run("gateway", [*as_nobody(), *WADC, "run", self.site], env=environment, cwd=self.home)

    def _listen_as_systemd(self):
        path = self.folder / "notify"
        manager = self.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
        manager.bind(str(path))
        path.chmod(0o666)

        def listen():
            while message := manager.recv(4096):
                self.notifications.append(message.decode())

        listener = threading.Thread(target=listen, daemon=True)
        listener.start()
        self.callback(listener.join)
        self.callback(manager.sendto, b"", str(path))
        return str(path)
