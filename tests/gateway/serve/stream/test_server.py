"""Real clients on real sockets, with the time given by the test."""

import asyncio
import collections.abc
import socket
from contextlib import ExitStack, asynccontextmanager, closing, suppress

import pytest

from tests.c37118.packets import pcap, tcp
from tests.c37118.samples import until
from tests.c37118.test_tshark import dissect, tshark
from tests.gateway.archive.archived import NOON_S, frames, stream, volts
from wadc.c37118 import Command, ConfigReader, Framer, FrameType, encode_command, read_prefix
from wadc.gateway.host.listener import listen
from wadc.gateway.intake.copies import CopySender
from wadc.gateway.serve.stream import concentrator, server
from wadc.gateway.serve.stream.concentrator import OutputTerms
from wadc.gateway.serve.stream.server import OutputServer, OutputUpdate, SlowClient
from wadc.site.output import OutputStream

NORTH, SOUTH = stream("NORTH"), stream("SOUTH", idcode=2)


class Served:
    def __init__(self, **keys):
        self.told, self.sender, self.tick, self.writers = [], CopySender(), 0, []
        self.output = OutputServer(OutputStream(listen="127.0.0.1:1", idcode=900, **keys), self.told.append)
        self.output.take(OutputUpdate(NOON_S - 1, OutputTerms(["a", "b"], actuators=["G1"])))

    def feed(self, count=1, layouts=(NORTH, SOUTH)):
        for _ in range(count):
            time_s, self.tick = NOON_S + self.tick / 30, self.tick + 1
            for source, layout in zip("ab", layouts, strict=False):
                self.sender.add(frames(layout, time_s, 1 / 30, source))
            self.output.take(OutputUpdate(time_s + 0.03, copies=self.sender.take()))

    async def connect(self, *commands, buffer_bytes=1 << 20):
        link = socket.socket()
        link.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, buffer_bytes)
        link.connect(("127.0.0.1", self.port))
        reader, writer = await asyncio.open_connection(sock=link)
        writer.write(b"".join(encode_command(900, command) for command in commands))
        self.writers.append(writer)
        return reader, writer


@asynccontextmanager
async def serving(**keys):
    served = Served(**keys)
    with closing(await listen(served.output.connection, "127.0.0.1", 0)) as listener:
        served.port = listener.sockets[0].getsockname()[1]
        yield served
        await served.output.server.close()
        for writer in served.writers:
            writer.close()


async def rest(reader):
    with suppress(ConnectionError):
        return await asyncio.wait_for(reader.read(), 20)
    return b""


def test_tshark_finds_no_fault_and_an_early_client_is_told_of_every_station(tmp_path, monkeypatch):
    monkeypatch.setattr(concentrator, "NOTICE_S", 2)

    async def listen_in():
        async with serving() as served:
            reader, writer = await served.connect(Command.SEND_HEADER, Command.SEND_CFG2, Command.DATA_ON)
            await asyncio.sleep(0.05)
            served.feed(30)
            served.feed(30, [NORTH])
            served.feed(90, [NORTH, stream("SOUTH", "LATE", idcode=2)])
            writer.write_eof()
            return Framer().feed(await rest(reader))

    sent = asyncio.run(listen_in())
    offsets = [sum(map(len, sent[:k])) for k in range(len(sent))]
    (path := tmp_path / "output.pcap").write_bytes(pcap([tcp(*each) for each in zip(offsets, sent, strict=True)]))
    streams, text = dissect(path)
    assert [read_prefix(frame).type for frame in sent[:3]] == [FrameType.HEADER, FrameType.CFG2, FrameType.DATA]
    assert text.count("[Checksum Status: Good]") == len(sent) and len(streams[900]) == len(sent) - 3 > 140
    assert not tshark(path, "-Y", "_ws.malformed || _ws.expert.severity >= warning")
    (first_names, _), (last_names, numbers) = streams[900][0], streams[900][-1]
    assert (first_names[-3:], last_names[-4:]) == (["NORTH", "SOUTH", "WADC"], ["NORTH", "SOUTH", "WADC", "LATE"])
    assert numbers[0] == pytest.approx(volts(NOON_S + 149 / 30), abs=1e-3)


def test_each_client_gets_a_new_configuration_in_its_own_kind_and_no_phase_is_made_up(monkeypatch):
    monkeypatch.setattr(concentrator, "NOTICE_S", 0.5)

    async def listen_in():
        async with serving() as served:
            served.feed(30)
            links = [await served.connect(kind, Command.DATA_ON) for kind in (Command.SEND_CFG2, Command.SEND_CFG3)]
            await until(lambda: served.output.server.listeners == 2)
            served.feed(30, [stream("EARLY", "NORTH", idcode=0), SOUTH])
            for _, writer in links:
                writer.write_eof()
            return [Framer().feed(await rest(reader)) for reader, _ in links]

    for kind, sent in zip((FrameType.CFG2, FrameType.CFG3), asyncio.run(listen_in()), strict=True):
        configs = [frame for frame in sent if read_prefix(frame).type != FrameType.DATA]
        assert [read_prefix(frame).type for frame in configs] == [kind, kind]
        stations = ConfigReader().read(configs[1]).stations
        assert [station.name for station in stations] == ["NORTH", "SOUTH", "WADC", "EARLY"]
        assert stations[0].phasors[0].component is None


@pytest.mark.parametrize("most_clients", [2, 32])
def test_a_burst_of_idle_connections_leaves_a_reading_client_alone(monkeypatch, most_clients):
    monkeypatch.setattr(server, "MAX_CLIENTS", most_clients)
    monkeypatch.setattr("wadc.gateway.host.listener.MAX_CLIENTS", 8)

    async def exchange():
        async with serving() as served:
            served.feed(30)
            reader, _ = await served.connect(Command.DATA_ON)
            await until(lambda: served.output.server.listeners)
            with ExitStack() as crowd:
                for _ in range(3):
                    for _ in range(8):
                        crowd.enter_context(socket.create_connection(("127.0.0.1", served.port)))
                    await asyncio.sleep(0.02)
                served.feed()
                return await asyncio.wait_for(reader.read(1), 20)

    assert asyncio.run(exchange()) == b"\xaa"


def test_pypmu_reads_the_stream(monkeypatch):
    monkeypatch.setattr(collections, "Sequence", collections.abc.Sequence, raising=False)
    from synchrophasor.pdc import Pdc

    async def exchange():
        async with serving(integer_frequency=True) as served:
            served.feed(30)
            pdc = Pdc(900, "127.0.0.1", served.port)
            pdc.run()
            pdc.pmu_socket.settimeout(20)
            config = await asyncio.to_thread(pdc.get_config)
            pdc.start()
            await until(lambda: served.output.server.listeners)
            served.feed()
            data = await asyncio.to_thread(pdc.get)
            pdc.quit()
        return config, data.get_measurements()

    config, data = asyncio.run(exchange())
    assert [name.strip() for name in config.get_station_name()] == ["NORTH", "SOUTH", "WADC"]
    assert data["time"] == NOON_S + 1 and data["measurements"][1]["phasors"][0] == (volts(NOON_S + 1), 0.5)
    assert data["measurements"][0]["frequency"] == pytest.approx(60.008, abs=1e-3)


def test_a_client_that_stops_reading_is_dropped_and_the_other_misses_nothing():
    wide = stream(*(f"BUS {k}" for k in range(40)), idcode=5)

    async def exchange():
        async with serving() as served:
            served.feed(30, [NORTH, wide])
            _, slow = await served.connect(Command.DATA_ON, buffer_bytes=4096)
            slow.transport.pause_reading()
            reader, _ = await served.connect(Command.DATA_ON)
            await until(lambda: served.output.server.listeners == 2)
            for _ in range(300):
                served.feed(1, [NORTH, wide])
                await asyncio.wait_for(reader.readexactly(served.output.server.config.frame_bytes), 20)
            return served.told

    told = asyncio.run(exchange())
    assert told.count(SlowClient("127.0.0.1")) == 1 and (told[-1].clients, told[-1].slow_clients) == (1, 1)


def test_who_is_turned_away(monkeypatch):
    monkeypatch.setattr(server, "MAX_CLIENTS", 2)

    async def exchange():
        async with serving(clients=["192.0.2.7"]) as served:
            assert await rest((await served.connect(Command.SEND_CFG2))[0]) == b""
        async with serving(stations=["NORTH"]) as served:
            served.feed(30)
            assert await rest((await served.connect(*[Command.SEND_CFG2] * 100))[0]) == b""
            idle, _ = await served.connect()
            for count in (1, 2):
                await served.connect(Command.DATA_ON)
                await until(lambda count=count: served.output.server.listeners == count)
            assert await rest(idle) == await rest((await served.connect(Command.DATA_ON))[0]) == b""
            assert served.output.server.listeners == 2

    asyncio.run(exchange())
