import asyncio
import os
import signal
from pathlib import Path

from tests.actuator_bridge.simulated import running, until
from wadc.gateway.host.child import Child


def echo(channel, greeting):
    while True:
        channel.send(channel.receive() if channel.poll(0.05) else greeting)


def test_a_hung_child_sheds_messages_and_is_replaced(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[3]))
    heard, losses = [], []

    async def run():
        options = {"on_loss": losses.append, "silence_s": 1.5, "max_backlog_bytes": 100_000}
        child = Child("echo", "tests.gateway.host.test_child:echo", ("hello",), heard.append, **options)
        async with running(child):
            await until(lambda: "hello" in heard, 60)
            os.kill(hung := child.pid, signal.SIGSTOP)
            assert not all(child.send(bytes(100_000)) for _ in range(50))
            await until(lambda: child.pid not in (hung, None), 60)
            assert child.send("again")
            await until(lambda: "again" in heard, 60)

    asyncio.run(run())
    assert losses == ["the echo process was silent for 2 s; starting it again"]
