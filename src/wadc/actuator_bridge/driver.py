"""What `link` needs from a protocol. A new one implements these two classes, as `modbus.driver` does."""

from collections.abc import Awaitable, Callable
from typing import Literal, Protocol

Point = Literal["heartbeat", "ready", "delivered"]
Update = tuple[float, int, bool]  # the setpoint in the actuator's own unit, the heartbeat, and whether in the loop


class Refusal(str):
    """The device's reason for not doing what it was asked."""


class Session(Protocol):
    """One connection. A request starts within the call, only while it is not `busy`, and is never queued or retried."""

    busy: bool
    timed_out: bool
    round_trip_s: float
    last_words: Callable[[], Update | None]  # what to send, unanswered, before hanging up

    def write(self, update: Update, done: Callable[[Refusal | None], None]) -> None: ...
    def read(self, point: Point, done: Callable[[float | Refusal], None]) -> None: ...
    def end(self, reason: str) -> None: ...
    async def wait(self, seconds: float | None = None, until: Awaitable | None = None) -> None: ...


class Driver(Protocol):
    points: dict[Point, str]  # what can be read, and where
    echoes_heartbeat: bool

    def within(self, limit: float) -> float:
        """The limit, drawn in so that the protocol's rounding cannot pass it."""

    async def run(self, reply_s: float, use: Callable[[Session], Awaitable], on_lost: Callable[[str], None]) -> None:
        """Connect, `use` the session until its `wait` raises because it has ended, and begin again."""
