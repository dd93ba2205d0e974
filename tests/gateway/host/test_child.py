import asyncio
import os
import signal
import subprocess
import sys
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


FORKING = """
import asyncio, os, signal
from pathlib import Path
from tests.actuator_bridge.simulated import running, until
from wadc.gateway.host.child import Child
from wadc.gateway.host.processes import fork_ahead

async def run():
    child = Child("echo", "tests.gateway.host.test_child:echo", ("hello",), (heard := []).append)
    async with running(child):
        for _ in range(2):
            await until(lambda: heard, 60)
            first, *_, last, _ = Path(f"/proc/{child.pid}/cmdline").read_text().split("\\0")
            print("forked" if first == "wadc" else "new", last)
            os.kill(child.pid, signal.SIGKILL)
            await until(lambda: not child.pid, 60)
            heard.clear()

fork_ahead(["echo", "never-used"])
asyncio.run(run())
"""


def test_a_forked_child_has_its_name_and_is_replaced_and_an_unused_one_ends_with_the_gateway():
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[3])}
    # The output is whole only once every process that holds the pipe has ended.
    done = subprocess.run([sys.executable, "-c", FORKING], env=environment, capture_output=True, text=True, timeout=90)
    assert done.stdout == "forked echo\nnew echo\n", done.stderr
