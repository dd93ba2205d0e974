"""The other gateway as this one knows it: a stream of words each way, and its files and commands on request."""

import asyncio
import json
import math
import secrets
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from wadc.gateway.pair.documents import read_with_time
from wadc.gateway.pair.protocol import WORD_S
from wadc.gateway.pair.wire import BROKEN, PATIENCE_S, Connection, Message, Wire
from wadc.gateway.serve.operator.console import Answer, Handler, Request, attend
from wadc.support.errors import BadInput, JobFailed
from wadc.support.tls import explain

REDIAL_S = 0.25
EARLY = 0.75  # of the time between two words
COMMAND_SILENCE_S = 14.0  # a little less than the operator's own end waits
FORWARDED = ("command", "who", "arguments", "local")  # the host that was asked has checked the caller's groups


class Peer:
    """`facts` are what changes seldom, such as the design. Each goes out when it is replaced by another object."""

    def __init__(
        self,
        wire: Wire,
        speak: Callable[[], Message],
        hear: Callable[[Message, float], None],
        operate: Handler,
        path_of: Callable[[str], Path],
    ) -> None:
        """`hear` gets a word, and a monotonic time before which it was not sent."""
        self._wire, self._speak, self._hear, self._operate, self._path_of = wire, speak, hear, operate, path_of
        self.facts: Message = {}
        self.their_facts: Message = {}
        self.fault = ""  # why the last connection ended
        self._run = secrets.token_hex(8)  # tells this process's times from those of an earlier one
        self._stream: Connection | None = None
        self._told: Message = {}
        self._their_stamp: tuple[str, float] = "", -math.inf
        self._heard_s = self._told_s = -math.inf

    async def run(self) -> None:
        serving, talking = asyncio.create_task(self._wire.serve(self._attend)), asyncio.create_task(self._talk())
        try:
            await asyncio.gather(serving, talking)
        finally:
            serving.cancel()
            talking.cancel()
            await asyncio.gather(serving, talking, return_exceptions=True)

    @property
    def is_word_due(self) -> bool:
        """The caller chooses the moment, so that a word does not hold up a frame. It asks several times a word."""
        return time.monotonic() - self._told_s > EARLY * WORD_S

    def tell(self) -> None:
        """Sends a word now. It echoes the other's last stamp, so the other can tell its age with no common clock."""
        if self._stream:
            now_s, (run, stamp_s) = time.monotonic(), self._their_stamp
            news = {
                key: fact for key, fact in self.facts.items() if key not in self._told or self._told[key] is not fact
            }
            self._told, self._told_s = self._told | news, now_s
            echo = [run, stamp_s + now_s - self._heard_s] if run else None
            self._stream.send({"stamp": [self._run, now_s], "echo": echo, "facts": news, "word": self._speak()})

    async def fetch(self, name: str) -> tuple[bytes, int]:
        """A file of the other's state folder, and when it was written. Raises one of BROKEN."""
        async with self._wire.dial("file", name=name) as connection:
            return await connection.receive_file()

    async def forward(self, request: Request) -> Answer:
        """Has the other do a command, for as long as this call waits. Its refusal is raised here."""
        try:
            async with self._wire.dial("command", request={key: getattr(request, key) for key in FORWARDED}) as line:
                while "progress" in (reply := await line.receive(COMMAND_SILENCE_S)):
                    request.progress(reply["progress"])
        except BROKEN as error:
            text = f"the active gateway did not answer ({_cause(error)}); `{request.command}` may not have been done"
            raise JobFailed(text) from None
        if "refused" in reply:
            raise (BadInput if reply.get("bad_input") else JobFailed)(reply["refused"])
        return dict(reply["result"])

    async def _talk(self) -> None:
        while True:
            try:
                async with self._wire.dial("words") as self._stream:
                    self._told, self.fault, began_s = {}, "", time.monotonic()
                    self.tell()
                    # After a cut, a new connection is there long before TCP would try the old one again.
                    while time.monotonic() - max(self._heard_s, began_s) < PATIENCE_S:
                        if self._stream.writer.is_closing() or self._stream.reader.at_eof():
                            raise EOFError("the other gateway has closed the connection")
                        await asyncio.sleep(WORD_S)
            except BROKEN as error:
                self.fault = _cause(error)
            finally:
                self._stream = None
            await asyncio.sleep(REDIAL_S)

    async def _attend(self, connection: Connection, greeting: Message) -> None:
        if greeting["purpose"] == "file":
            await connection.send_file(*await asyncio.to_thread(read_with_time, self._path_of(greeting["name"])))
        elif greeting["purpose"] == "command":
            await self._do(connection, greeting["request"])
        else:
            while True:
                self._take(await connection.receive())

    def _take(self, message: Message) -> None:
        run, stamp_s = message["stamp"]
        if run == self._their_stamp[0] and stamp_s < self._their_stamp[1]:
            return  # from a connection that a newer one has overtaken
        self._their_stamp, self._heard_s = (run, float(stamp_s)), time.monotonic()
        self.their_facts |= message["facts"]
        run, sent_s = message["echo"] or ("", 0)
        self._hear(message["word"], min(sent_s, self._heard_s) if run == self._run else -math.inf)

    async def _do(self, connection: Connection, given: dict[str, Any]) -> None:
        known = {key: given[key] for key in FORWARDED if key in given}
        request = Request(**known, progress=lambda news: connection.send({"progress": news}))
        try:
            answer = await attend(self._operate, request, connection.reader)
            connection.send({"result": json.loads(answer) if isinstance(answer, bytes) else answer})
        except (JobFailed, BadInput) as refusal:
            connection.send({"refused": str(refusal), "bad_input": isinstance(refusal, BadInput)})


def _cause(error: BaseException) -> str:
    if isinstance(error, ConnectionRefusedError):
        return "nothing listens at its address"
    if isinstance(error, TimeoutError):
        return "no answer in time"
    return explain(error) if isinstance(error, OSError) else str(error)
