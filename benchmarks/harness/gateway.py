"""A real `wadc run` in a process of its own, scraped each second, and what Linux says that it uses."""

import json
import os
import socket
import subprocess
import sys
import time
import urllib.request
from contextlib import contextmanager, nullcontext, suppress
from multiprocessing import get_context
from pathlib import Path

SPAWN = get_context("spawn")
DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def table(heading, **values):
    return "\n".join([heading, *(f"{key} = {json.dumps(value)}" for key, value in values.items()), ""])


def source_tables(prefix, ports):
    return [
        table("[[source]]", name=f"{prefix}{idcode}", url=f"tcp://127.0.0.1:{port}", idcode=idcode)
        for idcode, port in ports.items()
    ]


@contextmanager
def beside(function, *arguments):
    """Runs `function` in another process for the length of the block."""
    process = SPAWN.Process(target=function, args=arguments, daemon=True)
    process.start()
    try:
        yield process
    finally:
        process.terminate()
        process.join()


def scrape(listen):
    while True:
        with suppress(OSError):
            DIRECT.open(f"http://{listen}/metrics", timeout=5).read()
        time.sleep(1)


def processor_s(pid):
    user, system = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


def memory_mb(pid):
    """Resident, and as proportional set size."""
    fields = dict(line.split()[:2] for line in Path(f"/proc/{pid}/smaps_rollup").read_text().splitlines())
    return [int(fields[key]) * 1024 / 1e6 for key in ("Rss:", "Pss:")]


class Gateway:
    def __init__(self, process, listen):
        self.process, self._listen = process, listen

    def status(self):
        return json.load(DIRECT.open(f"http://{self._listen}/api/status", timeout=20))

    def wait_for(self, condition):
        while True:
            self.require_alive()
            with suppress(OSError, KeyError):
                if condition(self.status()):
                    return
            time.sleep(0.2)

    def require_alive(self):
        if self.process.poll() is not None:
            sys.exit(f"the gateway ended with status {self.process.returncode}")

    def processes(self):
        """The id of each, by its name."""
        pids = Path(f"/proc/{self.process.pid}/task/{self.process.pid}/children").read_text().split()
        children = {Path(f"/proc/{pid}/cmdline").read_text().split("\0")[-2]: pid for pid in pids}
        return {"frame path": self.process.pid} | children

    def processor_s(self, child):
        """Of the child process of that name."""
        return processor_s(self.processes()[child])

    def peak_memory_mb(self):
        """Each process's own peak, added up; shared libraries count in each."""
        pids, total_kb = [self.process.pid], 0
        for pid in pids:
            for children in Path(f"/proc/{pid}/task").glob("*/children"):
                pids += children.read_text().split()
            total_kb += int(Path(f"/proc/{pid}/status").read_text().partition("VmHWM:")[2].split()[0])
        return total_kb * 1024 / 1e6


def free_address():
    with socket.create_server(("127.0.0.1", 0)) as free:
        return f"127.0.0.1:{free.getsockname()[1]}"


def write_site(folder, mode, tables, listen="127.0.0.1:9118"):
    site = Path(folder, "site.toml")
    site.write_text("\n".join([table("[gateway]", mode=mode, listen=listen, log_level="error"), *tables]))
    return site


@contextmanager
def run_gateway(folder, mode, tables, gives_way=False):
    """One that `gives_way` stands for a gateway on another host: it runs only where a core is idle."""
    site = write_site(folder, mode, tables, listen := free_address())
    process = subprocess.Popen([*["chrt", "--idle", "0"] * gives_way, sys.executable, "-m", "wadc", "run", site])
    print(f"the gateway is process {process.pid}, at http://{listen}/", file=sys.stderr)
    try:
        with nullcontext() if gives_way else beside(scrape, listen):
            yield Gateway(process, listen)
    finally:
        process.terminate()
        process.wait()
