"""What `link` needs from a protocol. A new one implements `Driver` and `DeviceSession`, as `modbus.driver` does."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Literal, Protocol

Point = Literal["heartbeat", "setpoint", "enabled", "ready", "delivered", "headroom_up", "headroom_down"]
Update = tuple[float, int, bool]  # the setpoint in the actuator's own unit, the heartbeat, and whether in the loop


@dataclass(frozen=True)
class Refusal:
    """The device's reason for not doing what it was asked. After a transient one it is worth asking again."""

    reason: str
    transient: bool = False

    def __str__(self) -> str:
        return self.reason


class DeviceSession(Protocol):
    """One connection to one device. It takes a request only while it is not `busy`, and never repeats one."""

    busy: bool
    timed_out: bool
    round_trip_s: float  # of the last request,
    queued_s: float  # and how long it waited for other devices on the same connection
    last_words: Callable[[], Update | None]  # what to send, unanswered, before hanging up

    def start_up(self, done: Callable[[Refusal | None], None]) -> None: ...
    def write(self, update: Update, done: Callable[[Refusal | None], None]) -> None: ...
    def read(self, point: Point, done: Callable[[float | Refusal], None]) -> None: ...
    def end(self, reason: str) -> None: ...
    async def wait(self, seconds: float | None = None, until: Awaitable | None = None) -> None: ...


class Driver(Protocol):
    points: dict[Point, str]  # what can be read, and where
    quantity: str  # the unit of its setpoints and readings, for messages
    resolution: float  # of a setpoint
    heartbeat_wrap: int
    echoes_heartbeat: bool
    reads_total: bool  # "delivered" is the whole output, and not the modulation alone

    def within(self, limit: float) -> float:
        """The limit, drawn in so that the protocol's rounding cannot pass it."""

    def unready(self, value: float) -> str:
        """Why this value of "ready" does not mean ready, or empty."""

    async def run(
        self, reply_s: float, use: Callable[[DeviceSession], Awaitable], on_lost: Callable[[str], None]
    ) -> None:
        """Connect, `use` the session until its `wait` raises because it has ended, and begin again."""
