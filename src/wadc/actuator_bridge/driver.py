"""What the rest of the product needs from a protocol. `modbus` is the example to follow."""

from collections.abc import Awaitable, Callable, Hashable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal, Protocol

if TYPE_CHECKING:
    from wadc.support.tls import Keyring

Point = Literal["heartbeat", "setpoint", "enabled", "ready", "delivered", "headroom_up", "headroom_down"]
Update = tuple[float, int, bool]  # the setpoint in the actuator's own unit, the heartbeat, and whether in the loop


@dataclass(frozen=True)
class Connections:
    """What a site's devices have in common."""

    keyring: "Keyring"
    shared: dict[Hashable, Any] = field(default_factory=dict)  # by protocol and address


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
    alternative: str  # the setting for the other way in which devices commonly code a number, or empty

    def within(self, limit: float) -> float:
        """The limit, drawn in so that the protocol's rounding cannot pass it."""

    def unready(self, value: float) -> str:
        """Why this value of "ready" does not mean ready, or empty."""

    def harmless(self, value: float, peak: float) -> float:
        """The nearest value towards zero that stays small for a device that decodes it in the alternative way."""

    def use_alternative(self, on: bool) -> None:
        """Encode and decode in the alternative way, to see whether the device then responds."""

    def explain(self, readback: float, plausible: float) -> str:
        """What to look at, when a readback is wild. No true one is larger than `plausible`."""

    async def run(
        self, reply_s: float, use: Callable[[DeviceSession], Awaitable], on_lost: Callable[[str], None]
    ) -> None:
        """Connect, `use` the session until its `wait` raises because it has ended, and begin again."""


class Permit(Protocol):
    """A permissive contact that is read for as long as it runs."""

    granted: bool
    detail: str

    async def run(self) -> None: ...


class Endpoint(Protocol):
    """A device as the site file describes it. As a text, it says where the device is."""

    identity: str  # equal for two spellings of one device's input
    has_readback: bool
    reads_total: bool
    echoes_heartbeat: bool
    heartbeat_period_s: float
    least_test_peak: float  # for a signal that the coding resolves, and can make harmless

    def written(self) -> dict[Hashable, str]:
        """Each place that an update writes, and its name."""

    def check_limit(self, limit: float, quantity: str) -> None:
        """Raises ValueError unless a setpoint can reach and resolve this limit."""

    def settings(self, quantity: str) -> dict[str, Any]:
        """The keys that decide what a setpoint does. Those at their defaults are left out, so that more may come."""

    def test_risk(self, peak: float) -> str:
        """A warning, if a wrong setting could make a test of this size do harm."""

    def driver(self, connections: Connections, quantity: str) -> Driver: ...
    def permit(self, connections: Connections) -> Permit: ...
