"""A pair and an emulated grid in network namespaces of their own, with each link cut in turn.

No device may have two writers at any instant, and no loop that has tripped may close. Both are judged by what arrives
at the devices. It takes ten minutes, needs `ip`, `nft`, `unshare` and `nsenter`, and leaves the host's network alone.
"""

import argparse
import asyncio
import json
import os
import signal
import struct
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, suppress
from itertools import groupby, pairwise
from pathlib import Path
from typing import NamedTuple

from benchmarks.harness.certificate import certificate_for
from benchmarks.harness.gateway import table
from wadc.emulator.fleet import Fleet, FleetSetup
from wadc.emulator.grids import load_grid
from wadc.emulator.plants import Conditions
from wadc.emulator.site_file import site_text
from wadc.gateway.serve.operator.client import ask
from wadc.gateway.state.layout import StatePaths
from wadc.support.errors import JobFailed

INSIDE = "WADC_BENCHMARK_HOST_NETWORK"
PMUS, DEVICES, HOSTS = "10.0.0.1", "10.0.0.2", ("10.0.1.1", "10.0.2.1")
CUT_S, HANG_S, PATIENCE_S = 8, 8, 180
TOGETHER_S = 1.0  # a writer that is back this soon after another has never stopped writing
STUCK = struct.pack(">f", 10.0)  # a readback that does not follow, and so trips the loop
CUTS = {  # whose link, and to what
    "between the gateways": ("active", ["peer"]),
    "from the active one to the devices": ("active", [DEVICES]),
    "from the standby to the devices": ("standby", [DEVICES]),
    "from the active one to the PMUs": ("active", [PMUS]),
    "from the standby to the PMUs": ("standby", [PMUS]),
    "all of the active one's": ("active", ["peer", DEVICES, PMUS]),
}


class Write(NamedTuple):
    time_s: float
    port: int
    writer: str
    in_loop: bool


def run(*command, text=None):
    subprocess.run([*map(str, command)], check=True, input=text, text=True)


class Plant:
    """The emulator, behind relays that note who writes."""

    def __init__(self):
        self.fleet = Fleet(load_grid("two-area"), FleetSetup(Conditions(rate_hz=25), pdc=True))
        self.writes, self.is_stuck = [], False

    async def start(self):
        await self.fleet.start()
        self._servers = [await asyncio.start_server(self._relay, PMUS, self.fleet.pmus.streams[0].server.port)]
        for device in self.fleet.devices.values():
            self._servers.append(await asyncio.start_server(self._relay, DEVICES, device.port))
        self._running = asyncio.create_task(self.fleet.run())

    def driven_s(self, since_s):
        return [each.time_s for each in self.writes if each.in_loop and each.time_s > since_s]

    def two_writers(self):
        """How often one gateway's writes to a device came between the other's."""
        count = 0
        for port in {each.port for each in self.writes}:
            own = [each for each in self.writes if each.port == port]
            spells = [list(spell) for _, spell in groupby(own, lambda each: each.writer)]
            count += sum(c[0].time_s - a[-1].time_s < TOGETHER_S for a, c in zip(spells, spells[2:], strict=False))
        return count

    async def _relay(self, reader, writer):
        (host, port), caller = writer.get_extra_info("sockname"), writer.get_extra_info("peername")[0]
        inner_reader, inner_writer = await asyncio.open_connection("127.0.0.1", port)

        async def pump(source, sink):
            with suppress(OSError):
                while data := await source.read(1 << 16):
                    if host == DEVICES and source is reader and data[7] == 16:
                        self.writes.append(Write(time.time(), port, caller, data[-1] == 1))
                    stuck = host == DEVICES and source is inner_reader and data[7] == 4 and self.is_stuck
                    sink.write(data[:-4] + STUCK if stuck else data)
            sink.transport.abort()

        with suppress(asyncio.CancelledError):  # at the end, which asyncio would log
            await asyncio.gather(pump(reader, inner_writer), pump(inner_reader, writer))


class Host:
    """A gateway in a namespace of its own, with one cable to the plant's, which routes between the two."""

    def __init__(self, number, folder, site, tls, stack):
        self._peer, own, router = HOSTS[1 - number], HOSTS[number], HOSTS[number].removesuffix("1") + "2"
        self._holder = stack.enter_context(subprocess.Popen(["unshare", "--net", "cat"], stdin=subprocess.PIPE))
        while os.readlink(f"/proc/{self._holder.pid}/ns/net") == os.readlink("/proc/self/ns/net"):
            time.sleep(0.01)
        self._inside = "nsenter", "--target", str(self._holder.pid), "--net"
        run(
            "ip",
            "link",
            "add",
            "name",
            f"host{number}",
            "type",
            "veth",
            "peer",
            "name",
            "cable",
            "netns",
            self._holder.pid,
        )
        run("ip", "-batch", "-", text=f"address add {router}/24 dev host{number}\nlink set host{number} up\n")
        steps = f"link set lo up\naddress add {own}/24 dev cable\nlink set cable up\nroute add default via {router}\n"
        run(*self._inside, "ip", "-batch", "-", text=steps)
        (home := Path(folder, own)).mkdir()
        pair = table("[standby]", listen=f"{own}:9201", peer=f"{self._peer}:9201")
        (home / "site.toml").write_text("\n".join([site, pair, table("[tls]", **tls.model_dump(mode="json"))]))
        self._socket = StatePaths(home / "state").socket
        self.process = subprocess.Popen([*self._inside, sys.executable, "-m", "wadc", "run", home / "site.toml"])
        stack.callback(self._end)

    def cut(self, places):
        """Packets vanish, with no word to either end. It replaces the cuts before."""
        addresses = [self._peer if place == "peer" else place for place in places]
        rules = ["table ip cuts {}", "delete table ip cuts", "table ip cuts {"]
        for hook, field in (("input", "saddr"), ("output", "daddr")):
            drops = "".join(f"ip {field} {address} drop; " for address in addresses)
            rules.append(f"chain {hook} {{ type filter hook {hook} priority 0; {drops}}}")
        run(*self._inside, "nft", "-f", "-", text="\n".join([*rules, "}", ""]))

    async def ask(self, command):
        with suppress(JobFailed):
            return await asyncio.to_thread(ask, self._socket, command)
        return {}

    def _end(self):
        self.process.send_signal(signal.SIGCONT)
        self.process.terminate()
        self.process.wait()


async def closed_and_ready(hosts):
    """Arms the pair if need be, and gives the two by their roles."""
    until_s = time.monotonic() + PATIENCE_S
    while time.monotonic() < until_s:
        statuses = [await host.ask("status") for host in hosts]
        for host, other, status in zip(hosts, hosts[::-1], statuses, strict=True):
            if status.get("pair", {}).get("role") != "active" or not status["pair"]["ready"]:
                continue
            if status["control"]["state"] == "active":
                return {"active": host, "standby": other}
            if not status["control"]["armed"]:
                await host.ask("arm")
        await asyncio.sleep(1)
    sys.exit(f"the pair did not close the loop: {json.dumps([[s.get('pair'), s.get('control')] for s in statuses])}")


async def cut_under_control(plant, roles, whose, places):
    """The longest time without a setpoint, and whether the pair is still armed afterwards."""
    began_s = time.time()
    roles[whose].cut(places)
    await asyncio.sleep(CUT_S)
    longest_s = max(b - a for a, b in pairwise([began_s, *plant.driven_s(began_s), time.time()]))
    roles[whose].cut([])
    await asyncio.sleep(3)
    return longest_s, (await roles["active"].ask("status"))["control"]["armed"]


async def trip_behind_a_cut(plant, hosts, roles, whose, places):
    """Whoever drives trips, and then hangs. Gives the setpoints that arrive after that, or None if nobody tripped."""
    roles[whose].cut(places)
    await asyncio.sleep(2)
    plant.is_stuck, tripped, until_s = True, [], time.monotonic() + 30
    while not tripped and time.monotonic() < until_s:
        await asyncio.sleep(0.25)
        statuses = [(host, await host.ask("status")) for host in hosts]
        tripped = [h for h, s in statuses if s["control"]["state"] == "tripped" and s["pair"]["role"] == "active"]
    plant.is_stuck, began_s = False, time.time()
    for host in tripped:
        host.process.send_signal(signal.SIGSTOP)
        await asyncio.sleep(HANG_S)
        host.process.send_signal(signal.SIGCONT)
    roles[whose].cut([])
    await asyncio.sleep(CUT_S)
    return len(plant.driven_s(began_s)) if tripped else None


async def measure(folder, stack, cuts):
    steps = f"link set lo up\naddress add {PMUS}/32 dev lo\naddress add {DEVICES}/32 dev lo\n"
    run("ip", "-batch", "-", text=steps)
    Path("/proc/sys/net/ipv4/ip_forward").write_text("1")  # noqa: ASYNC240  (of this namespace alone)
    await (plant := Plant()).start()
    site = site_text(plant.fleet, host=DEVICES).replace(f"tcp://{DEVICES}", f"tcp://{PMUS}")
    tls = certificate_for(folder, *HOSTS)
    hosts, failed = [Host(number, folder, site, tls, stack) for number in (0, 1)], False
    for name in cuts:
        before = plant.two_writers()
        longest_s, armed = await cut_under_control(plant, await closed_and_ready(hosts), *CUTS[name])
        after_trip = await trip_behind_a_cut(plant, hosts, await closed_and_ready(hosts), *CUTS[name])
        twice = plant.two_writers() - before
        failed |= bool(twice) or after_trip != 0
        print(
            f"| a pair, with this link cut: {name} | two writers {twice} times; "
            f"{'it did not trip' if after_trip is None else f'{after_trip} setpoints after a trip'} "
            f"| {longest_s:.2f} s without a setpoint, {'still armed' if armed else 'disarmed'} | | none of either |",
            flush=True,
        )
    await asyncio.to_thread(stack.close)  # the devices must be there to acknowledge the last zero
    return failed


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cuts", nargs="+", choices=CUTS, default=list(CUTS), metavar="CUT")
    options, network = parser.parse_args(), os.readlink("/proc/self/ns/net")
    if os.environ.get(INSIDE, network) == network:
        command = ["unshare", "--map-root-user", "--net", sys.executable, "-m", __spec__.name, *sys.argv[1:]]
        return subprocess.run(command, env=os.environ | {INSIDE: network}).returncode
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        return int(asyncio.run(measure(folder, stack, options.cuts)))


if __name__ == "__main__":
    sys.exit(main())
