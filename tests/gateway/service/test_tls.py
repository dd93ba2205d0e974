"""Each kind of link inside mutual TLS, with stunnel at the far end. A certificate of another authority is refused."""

import asyncio
import socket
import ssl
import struct
import time
from contextlib import closing, suppress
from pathlib import Path
from types import SimpleNamespace

import pytest

from tests.actuator_bridge.awkward import Awkward
from tests.actuator_bridge.simulated import running
from tests.c37118 import samples
from tests.c37118.samples import until
from tests.certificates import Authority, stunnel
from tests.gateway.archive.archived import frames, stream
from tests.gateway.service.bench import closed_loop, first_tables
from tests.gateway.service.test_web_link import free_port
from tests.gateway.service.unplugged import unplugged
from wadc.c37118 import Command, Server, encode_command
from wadc.c37118.server import Connection
from wadc.gateway.host import listener
from wadc.gateway.messages.status import Status
from wadc.gateway.serve.web.headlines import grid_headline
from wadc.gateway.service.certificate_watch import CertificateWatch
from wadc.gateway.service.output_link import OutputLink
from wadc.gateway.service.scada_link import Iec104Link, ScadaLink
from wadc.site import Actuator, parse_site
from wadc.site.links import Links
from wadc.support.errors import BadInput
from wadc.support.tls import Keyring, load_credentials

LAYOUT, SOURCE = stream("A"), {"name": "pdc", "url": "tcp://127.0.0.1", "idcode": 1}
# The peer's certificate, and what we then say. An empty text is success.
PEERS = {"good": "", "foreign": "the peer's certificate is refused", "wary": "the peer refuses us"}


@pytest.fixture(scope="module")
def tls(tmp_path_factory):
    ours, other = (Authority(tmp_path_factory.mktemp("tls"), name) for name in ("ours", "other"))
    return SimpleNamespace(
        gateway=ours.issue("gateway"),
        renewed=ours.issue("renewed"),
        ending=ours.issue("ending", days=5),
        good=ours.issue("device"),
        foreign=other.issue("device", trusting=ours),
        wary=ours.issue("wary", trusting=other),
        elsewhere=ours.issue("elsewhere", address="127.0.0.9"),
    )


def table(files):
    return {key: str(path) for key, path in files}


@pytest.mark.parametrize(("peer", "words"), [*PEERS.items(), ("elsewhere", "IP address mismatch")])
def test_an_actuator_is_written_only_when_both_ends_are_proven(tls, peer, words):
    async def run():
        await (device := Awkward()).start("127.0.0.1", 0)
        with stunnel(getattr(tls, peer), device.port, client=False) as port:
            actuator = Actuator(name="B", url=f"modbus+tls://127.0.0.1:{port}", limit_mw=900.0)
            link = Links(Keyring(tls.gateway)).to_actuator(actuator)
            async with running(link):
                if words:
                    await until(lambda: words in link.detail)
                else:
                    await until(
                        lambda: any(write.mw == 2 for write in device.writes), lambda: link.send(2, True, time.time())
                    )
                    assert await link.zero(5)
        await device.close()
        return device.requests

    assert bool(asyncio.run(run())) == (not words)


@pytest.mark.parametrize("scheme", ["tls", "tls-listen"])
@pytest.mark.parametrize(("peer", "words"), PEERS.items())
def test_a_source_is_read_only_when_both_ends_are_proven(tls, scheme, peer, words):
    async def run():
        async with Server(LAYOUT.config) as pmu:
            await pmu.start()
            dials, own_port, loop = scheme == "tls-listen", free_port(), asyncio.get_running_loop()
            with stunnel(getattr(tls, peer), own_port if dials else pmu.port, client=dials) as port:
                url = f"{scheme}://127.0.0.1:{own_port if dials else port}"
                async with samples.running(url, 1, tls=Keyring(tls.gateway)) as heard:
                    if dials:
                        await until(lambda: f":{own_port:04X} " in Path("/proc/net/tcp").read_text())
                        await loop.create_connection(lambda: Connection(pmu), "127.0.0.1", port)
                    await until(
                        lambda: words in str(heard.links) if words else heard.frames,
                        lambda: pmu.send(frames(LAYOUT, time.time(), 0.04)[0][2]),
                    )
                    assert bool(heard.frames) == (not words)

    asyncio.run(run())


async def reply_to(request, port):
    reader, writer = await asyncio.open_connection("127.0.0.1", port)
    with closing(writer), suppress(ConnectionError):
        writer.write(request)
        return await asyncio.wait_for(reader.read(100), 60)
    return b""


def certificate_shown(port, files):
    with load_credentials(files).client.wrap_socket(
        socket.create_connection(("127.0.0.1", port)), server_hostname="127.0.0.1"
    ) as link:
        return link.getpeercert()["subject"][0][0][1]


@pytest.mark.parametrize(
    ("kind", "name", "question", "answer"),
    [
        (ScadaLink, "scada", struct.pack(">HHHBBHH", 7, 0, 6, 1, 4, 0, 1), b"\0\7\0\0\0\5\1\4"),
        (Iec104Link, "iec104", b"\x68\4\x43\0\0\0", b"\x68\4\x83"),  # a test frame
        (OutputLink, "output", encode_command(9, Command.SEND_CFG2), b"\xaa\x31"),
    ],
    ids=["scada", "iec104", "output"],
)
def test_a_server_answers_only_the_authority_s_clients_and_takes_a_new_certificate(
    tls, tmp_path, kind, name, question, answer
):
    if name == "iec104":
        pytest.importorskip("hat.drivers")
    keys = {"listen": f"127.0.0.1:{(port := free_port())}", "tls": True}

    async def run(gateway):
        context = gateway.context
        link = kind(*kind.wanted(context.site), context)
        async with running(link):
            await link.started()
            link.on_frames(
                [each for source in context.site.sources for each in frames(LAYOUT, time.time(), 0.04, source.name)], []
            )
            with stunnel(tls.good, port, client=True) as good, stunnel(tls.foreign, port, client=True) as foreign:
                assert await reply_to(question, foreign) == b""
                assert (await reply_to(question, good)).startswith(answer)
            assert not (await reply_to(question, port)).startswith(answer)
            await until(lambda: "certificate is refused" in str(gateway.folder.journal.recent))

            context.site = context.site.model_copy(update={"tls": tls.renewed})
            context.keyring.credentials = load_credentials(tls.renewed)
            async with asyncio.timeout(20):
                while await asyncio.to_thread(certificate_shown, port, tls.good) != "ours-renewed":  # noqa: ASYNC110
                    await asyncio.sleep(0.05)
            assert link.child.restarts == 0

    tables = {"output": [keys | {"idcode": 9}]} if name == "output" else {name: keys}
    with unplugged(tmp_path, tls=table(tls.gateway)) as gateway:
        gateway.context.site = parse_site({"source": [SOURCE], "tls": table(tls.gateway), **tables})
        asyncio.run(run(gateway))


def test_clients_without_a_certificate_get_nothing_and_crowd_nobody_out(tls, monkeypatch):
    monkeypatch.setattr(listener, "MAX_CLIENTS", 4)
    refusals, keyring = [], Keyring(tls.gateway)

    class Echo(asyncio.Protocol):
        def connection_made(self, transport):
            self.data_received = transport.write

    async def run():
        guard = listener.Guard(keyring.server, lambda address, why: refusals.append(why))
        with closing(await listener.listen(Echo, "127.0.0.1", 0, guard)) as server:
            address = server.sockets[0].getsockname()
            reader, writer = await asyncio.open_connection(*address, ssl=Keyring(tls.good).client())
            writer.write(b"a")
            assert await reader.read(1) == b"a"
            idle = [await asyncio.open_connection(*address) for _ in range(9)]
            idle.append(
                await asyncio.open_connection(*address, ssl=ssl.create_default_context(cafile=tls.good.authority))
            )
            await until(lambda: refusals)
            writer.write(b"b")
            assert await reader.read(1) == b"b" and await idle[0][0].read() == b""
            for _, each in (*idle, (reader, writer)):
                each.transport.abort()

    asyncio.run(run())
    assert refusals == ["peer did not return a certificate"]


def test_a_certificate_near_its_end_warns_until_a_reload_takes_a_new_one_and_the_loop_stays_closed(tls, tmp_path):
    async def run():
        async with closed_loop(tmp_path, first_tables() | {"tls": table(tls.ending)}) as bench:
            watch = CertificateWatch(None, bench.gateway.context)

            def alarms(days):
                watch.report(status := Status(time.time() + days * 86_400, 0, "control", data_age_s=0, data_lost=False))
                assert grid_headline(status).title == "No estimate yet"
                return [(alarm.name, alarm.level) for alarm in status.alarms]

            assert (alarms(0), alarms(6)) == ([("certificate:own", "warning")], [("certificate:own", "alarm")])
            with pytest.raises(BadInput, match="mismatch"):
                await bench.reload(lambda tables: tables["tls"].update(certificate=str(tls.renewed.certificate)))
            assert alarms(0)
            await bench.reload(lambda tables: tables.update(tls=table(tls.renewed)))
            bench.run(0.2)
            assert not alarms(0) and bench.supervisor.in_loop

    asyncio.run(run())


@pytest.mark.parametrize(
    ("keys", "tables", "words"),
    [
        ({"url": "tls://127.0.0.1"}, {}, "needs a .tls. table"),
        ({}, {"scada": {"tls": True}}, "needs a .tls. table"),
        ({}, {"actuator": [{"name": "B", "url": "modbus+tls://127.0.0.1", "limit_mw": 1}]}, "needs a .tls. table"),
        ({"url": "tls://127.0.0.1", "backup_urls": ["tcp://127.0.0.2"]}, {}, "must all use TLS"),
        ({"url": "tls://127.0.0.1?data=udp://127.0.0.1"}, {}, "unknown option 'data'"),
    ],
)
def test_no_site_file_falls_back_to_a_plain_link(keys, tables, words):
    with pytest.raises(BadInput, match=words):
        parse_site({"source": [SOURCE | keys], **tables})
