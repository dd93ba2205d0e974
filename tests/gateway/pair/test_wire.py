import asyncio
import json
import os
import socket
from contextlib import asynccontextmanager

import pytest

from tests.certificates import Authority, stunnel
from wadc.gateway.pair import wire
from wadc.gateway.pair.documents import Documents
from wadc.gateway.pair.wire import BROKEN, Wire
from wadc.gateway.state.layout import StatePaths
from wadc.support.errors import JobFailed
from wadc.support.tls import Keyring

HOST = "127.0.0.1"


@asynccontextmanager
async def answering(keyring=None):
    """Gives the port of a gateway that answers any greeting, and the purposes that it has heard."""
    with socket.create_server((HOST, 0)) as free:
        port, heard = free.getsockname()[1], []

    async def handle(connection, greeting):
        heard.append(greeting["purpose"])
        connection.send({"fine": True})

    task = asyncio.create_task(Wire((HOST, port), (HOST, 1), keyring).serve(handle))
    await asyncio.sleep(0.02)
    try:
        yield port, heard
    finally:
        task.cancel()
        await asyncio.gather(task, return_exceptions=True)


async def call(port, keyring=None):
    async with Wire((HOST, 1), (HOST, port), keyring).dial("words") as connection:
        return await connection.receive()


def test_only_the_certificate_of_the_other_gateway_is_let_in(tmp_path):
    ours, theirs = Authority(tmp_path), Authority(tmp_path, "another")
    peer, strangers = ours.issue("peer"), [theirs.issue("x", trusting=ours), ours.issue("rtu", address="127.0.0.9")]

    async def run():
        async with answering(Keyring(ours.issue("own"))) as (port, heard):
            assert await call(port, Keyring(peer))
            with stunnel(peer, port, client=True) as tunnel:
                assert await call(tunnel)
            for keyring in (None, *map(Keyring, strangers)):
                with pytest.raises(BROKEN):
                    await call(port, keyring)
            assert heard == ["words"] * 2
        async with answering(Keyring(strangers[0])) as (port, heard):
            with pytest.raises(OSError, match="certificate verify failed"):
                await call(port, Keyring(peer))

    asyncio.run(run())


@pytest.mark.parametrize(("version", "oldest", "pairs"), [(1, 0, True), (2, 1, True), (3, 2, False)])
def test_a_release_pairs_with_any_that_still_reads_its_version(version, oldest, pairs):
    async def greet(reader, writer):
        greeting = {"format": wire.FORMAT, "version": version, "oldest": oldest, "a later key": 1}
        writer.write(json.dumps(greeting).encode() + b'\n{"fine": true}\n')
        await reader.readline()
        writer.close()

    async def run():
        async with await asyncio.start_server(greet, HOST, 0) as server:
            return await call(server.sockets[0].getsockname()[1])

    if pairs:
        assert asyncio.run(run()) == {"fine": True}
    else:
        with pytest.raises(JobFailed, match="speaks version 3"):
            asyncio.run(run())


def test_the_later_copy_of_a_document_wins_and_no_other_file_is_touched(tmp_path):
    folders = [StatePaths(tmp_path / name) for name in "ab"]
    for layout, written_s in zip(folders, (200, 100), strict=True):
        layout.actuator_tests.mkdir(parents=True)
        layout.model.write_text(f"any format, {written_s}")
        os.utime(layout.model, (written_s, written_s))
    (folders[1].actuator_tests / "G1.json").write_text("only here")
    a, b = map(Documents, folders)
    assert a.outdated(a.listing(), b.listing()) == ["actuator-tests/G1.json"]
    assert b.outdated(b.listing(), a.listing()) == ["model.json"]
    b.store("model.json", folders[0].model.read_bytes(), a.listing()["model.json"][0])
    assert b.listing()["model.json"] == a.listing()["model.json"]
    foreign = dict.fromkeys(["latch", "../model.json", "/model.json", "actuator-tests/../x.json"], (1, ""))
    assert a.outdated({}, foreign) == []
