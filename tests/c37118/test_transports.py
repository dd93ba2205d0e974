"""Client and server over real sockets, on the loopback interface."""

import asyncio
import socket
import sys
from binascii import crc_hqx
from dataclasses import replace
from functools import wraps

import pytest

from tests.c37118.samples import CHANGING, Recorder, cfg, data, free_port, running, simple, until
from wadc.c37118 import Client, Command, Server, client, encode_command
from wadc.c37118.frames import body_of

CONFIG, GROUP, HERE = simple(), "239.255.37.118", "127.0.0.1"
FRAME = data(CONFIG)


async def flows(server, heard, frame=FRAME):
    await until(lambda: frame in heard.frames, lambda: server.send(frame))


def run(test):
    """Makes a plain test of a coroutine function."""
    return wraps(test)(lambda *args, **kwargs: asyncio.run(test(*args, **kwargs)))


@run
async def test_tcp_with_frames_joined_split_and_spoiled():
    async with Server(CONFIG, header="Bay 12") as server:
        await server.start()
        async with running(f"tcp://{HERE}:{server.port}") as heard:
            await until(lambda: server.listeners)
            server.send(FRAME * 2 + FRAME[:-5] + b"\xaa\x01\xff\xff" + FRAME[:9])
            await until(lambda: len(heard.frames) == 2)
            server.send(FRAME[9:])
            await until(lambda: len(heard.frames) == 3)
            assert body_of(await heard.client.header_frame(10)) == b"Bay 12"
        assert (heard.frames, heard.drops) == ([FRAME] * 3, {"bad_checksum": 1})
        await until(lambda: not server.listeners)


async def dial(port, source=HERE):
    while True:
        try:
            return await asyncio.open_connection(HERE, port, local_addr=(source, 0))
        except ConnectionRefusedError:
            await asyncio.sleep(0.01)


@run
async def test_a_pdc_may_connect_to_us_and_is_not_knocked_off():
    port, later = free_port(socket.SOCK_STREAM), data(CONFIG, first=2)
    async with running(f"tcp-listen://{HERE}:{port}", senders=[HERE]) as heard:
        reader, stranger = await dial(port, "127.0.0.2")
        assert await reader.read() == b"" and heard.drops == {"foreign_sender": 1}
        (reader, first), (_, second) = await dial(port), await dial(port)
        assert body_of(await reader.readexactly(18)) == Command.SEND_CFG2.to_bytes(2)
        second.write(cfg(CONFIG) + later)
        first.write(cfg(CONFIG) + FRAME)
        await until(lambda: heard.frames)
        first.close()
        await until(lambda: len(heard.frames) == 2)
        assert heard.frames == [FRAME, later]
        stranger.close(), second.close()


@run
async def test_a_device_of_2024_is_named():
    port, frame = free_port(socket.SOCK_STREAM), b"\xaa\x83" + FRAME[2:-2]
    async with running(f"tcp-listen://{HERE}:{port}", listen_only=True, timeout_s=0.4) as heard:
        _, device = await dial(port)
        device.write(3 * (frame + crc_hqx(frame, 0xFFFF).to_bytes(2)))
        await until(lambda: any("2011 edition" in detail for _, detail in heard.links))
        assert heard.drops == {"edition_2024": 3}
        device.close()


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux gathers")
@run
async def test_gathered_frames_come_together_and_none_is_left_behind(monkeypatch):
    monkeypatch.setattr(client, "TICK_S", 0.02)
    async with Server(CONFIG) as server:
        await server.start()
        async with running(f"tcp://{HERE}:{server.port}", timeout_s=60) as heard:
            heard.client.gather_s, arrivals_s = 1.0, []
            heard.on_data = lambda frame, arrival_s: arrivals_s.append(arrival_s)
            await until(lambda: heard.client._gathered == 50, lambda: server.send(FRAME))
            arrivals_s.clear()
            await until(lambda: arrivals_s, lambda: server.send(FRAME))
            assert arrivals_s[49] - arrivals_s[0] == pytest.approx(49 / 50, abs=1e-4)
            arrivals_s.clear()
            server.send(FRAME * 3)
            heard.client.gather_s = 0.1
            await until(lambda: len(arrivals_s) >= 3)


@pytest.mark.parametrize("fixed_port", [False, True])
@run
async def test_commanded_udp_is_turned_off_on_leaving(fixed_port):
    async with Server(CONFIG) as server:
        await server.start_udp()
        option = f"?data=udp://{HERE}:{free_port()}" * fixed_port
        async with running(f"udp://{HERE}:{server.port}{option}") as heard:
            await flows(server, heard)
        await until(lambda: not server.listeners)
    assert [layout.config for layout in heard.layouts] == [CONFIG]


@pytest.mark.parametrize(("scheme", "host"), [("udp", HERE), ("multicast", GROUP)])
@run
async def test_tcp_commands_with_udp_data(scheme, host):
    port = free_port()
    async with Server(CONFIG) as server:
        await server.start(data_to=(host, port))
        async with running(f"tcp://{HERE}:{server.port}?data={scheme}://{host}:{port}", interface=HERE) as heard:
            await flows(server, heard)
    assert not heard.drops


@pytest.mark.parametrize("interface", [HERE, socket.if_indextoname(1)])
@run
async def test_multicast_reaches_two_listeners(interface):
    port = free_port()
    url, options = f"multicast://{GROUP}:{port}", {"config": CONFIG, "interface": interface}
    async with Server(CONFIG) as server, running(url, **options) as one, running(url, **options) as other:
        await server.stream_to(GROUP, port)
        await flows(server, one)
        await flows(server, other)
    assert one.layouts[0].config == other.layouts[0].config == CONFIG


@run
async def test_spontaneous_senders_share_a_port():
    port, second = free_port(), simple(idcode=8, names=["V1"])
    url = f"udp-listen://{HERE}:{port}"
    async with Server(CONFIG) as server, running(url, config=CONFIG) as stored, running(url, 8) as told:
        await server.stream_to(HERE, port)
        await flows(server, stored)
        await until(lambda: told.drops["no_config"], lambda: server.send(data(second)))
        server.send(cfg(second))
        await flows(server, told, data(second))
    assert (set(stored.frames), stored.drops) == ({FRAME}, {})


@pytest.mark.parametrize("senders", [[HERE], []])
@run
async def test_datagrams_of_other_senders_are_dropped_and_counted(senders):
    port = free_port()
    listening = running(f"udp-listen://{HERE}:{port}", config=CONFIG, senders=senders)
    async with Server(CONFIG) as device, Server(CONFIG) as stranger, listening as heard:
        await device.stream_to(HERE, port)
        await stranger.stream_to(HERE, port, source="127.0.0.2")
        await flows(device, heard)
        stranger.send(data(CONFIG, first=666))
        stranger.send(cfg(simple(rate=10)))
        await until(lambda: heard.drops["foreign_sender"] == 2)
    assert (set(heard.frames), len(heard.layouts)) == ({FRAME}, 1)


@run
async def test_listen_only_sends_no_byte():
    received = asyncio.Future()

    async def speak_first(reader, writer):
        writer.write(cfg(CONFIG) + FRAME)
        received.set_result(await reader.read())
        writer.close()

    async with await asyncio.start_server(speak_first, HERE, 0) as device:
        async with running(f"tcp://{HERE}:{device.sockets[0].getsockname()[1]}", listen_only=True) as heard:
            await until(lambda: heard.frames)
        assert await received == b""


@pytest.mark.parametrize("failure", ["closed the connection", "no data"])
@run
async def test_failover_and_the_way_back(failure):
    async with Server(CONFIG) as primary, Server(CONFIG) as backup:
        await primary.start()
        await backup.start()
        urls = [f"tcp://{HERE}:{server.port}" for server in (primary, backup)]
        timeout_s = 0.4 if failure == "no data" else 5
        async with running(urls[0], backup_urls=urls[1:], timeout_s=timeout_s) as heard:
            await flows(primary, heard)
            if failure != "no data":
                await primary.close()
                await primary.start(port=primary.port)
            await flows(backup, heard, data(CONFIG, first=2))
            await backup.close()
            await flows(primary, heard, data(CONFIG, first=3))
    assert [detail for up, detail in heard.links if up][:3] == [*urls, urls[0]]
    assert failure in next(detail for up, detail in heard.links if not up)
    assert len(heard.layouts) == 1


@run
async def test_a_change_of_channels_and_rate_while_streaming():
    new = simple(rate=25, names=("I1", "V1"))
    async with Server(CONFIG) as server:
        await server.start()
        async with running(f"tcp://{HERE}:{server.port}") as heard:
            await flows(server, heard, data(CONFIG, stat=CHANGING, first=1))
            server.config = new
            server.send(data(new, first=2))
            await until(lambda: heard.firsts[-1][1] == 2)
    assert set(heard.firsts) == {("V1", 1), ("I1", 2)}
    assert heard.layouts[-1].config.rate_hz == 25


@pytest.mark.parametrize("scheme", ["tcp", "udp"])
@run
async def test_a_concentrator_too_large_for_cfg2(scheme):
    large = replace(CONFIG, stations=[replace(CONFIG.stations[0], name=f"S{k}") for k in range(700)])
    async with Server(large) as server:
        await (server.start() if scheme == "tcp" else server.start_udp())
        async with running(f"{scheme}://{HERE}:{server.port}?config=3") as heard:
            await flows(server, heard, data(large))
    assert heard.layouts[0].config.stations[-1].name == "S699"


@run
async def test_the_handlers_exception_ends_the_client():
    heard = Recorder()
    heard.on_config = lambda layout: 1 / 0
    async with Server(CONFIG) as server:
        await server.start()
        with pytest.raises(ZeroDivisionError):
            await Client(f"tcp://{HERE}:{server.port}", 7, heard).run()


@run
async def test_the_server_ignores_a_wrong_idcode_and_cuts_off_a_client_that_does_not_read():
    async with Server(CONFIG) as server:
        await server.start()
        reader, writer = await asyncio.open_connection(HERE, server.port)
        writer.write(encode_command(8, Command.SEND_HEADER) + encode_command(7, Command.SEND_CFG2))
        assert body_of(await reader.readexactly(len(cfg(CONFIG)))) == body_of(cfg(CONFIG))
        writer.write(encode_command(7, Command.DATA_ON))
        await until(lambda: server.listeners)
        await until(lambda: not server.listeners, lambda: server.send(FRAME * 100_000))
        writer.close()
