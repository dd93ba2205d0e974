"""What the frame path tells the outside about itself, a few times a second."""

from bisect import bisect_left
from dataclasses import dataclass, field
from pathlib import Path

from wadc.controller.runtime.design import Design
from wadc.controller.supervision.results import Fault, Measurement
from wadc.estimator import Alarm, AlarmLevels, Limits
from wadc.gateway.messages.journal_entry import JournalEntry
from wadc.gateway.messages.rated_mode import RatedMode
from wadc.models.probed.report import ProbeReport

DELAY_BOUNDS_S = (0.0, 0.01, 0.02, 0.05, 0.1, 0.15, 0.25, 0.4, 1.0, 5.0)
PROCESSING_BOUNDS_S = (0.0001, 0.0002, 0.0005, 0.001, 0.002, 0.005, 0.01, 0.05, 0.25)
MEASUREMENT_LIFE_S = 90.0  # three of the longest periods between estimates
UPKEEP_ALARMS = ("archive", "certificate", "model", "actuator", "pair")  # kinds of alarm


class Histogram:
    """`counts[k]` is of values up to `bounds[k]` and above the bound before; the last is of all that are larger."""

    __slots__ = ("bounds", "counts", "total")

    def __init__(self, bounds: tuple[float, ...]) -> None:
        self.bounds, self.counts, self.total = bounds, [0] * (len(bounds) + 1), 0.0

    def observe(self, value: float) -> None:
        self.counts[bisect_left(self.bounds, value)] += 1
        self.total += value


@dataclass
class SourceStatus:
    name: str
    connected: bool = False
    detail: str = "connecting"
    stations: int = 0
    rate_hz: float | None = None
    frames: int = 0
    dropped: dict[str, int] = field(default_factory=dict)  # by reason, a closed set
    last_frame_s: float | None = None  # by the host's clock
    delay_s: float | None = None
    completeness: float = 0.0  # samples used over samples due, lately: 0 to 1
    quality: float = 0.0  # share of the stations in use whose data is good, lately: 0 to 1
    unused: dict[str, str] = field(default_factory=dict)  # the stations whose data is not being used, and why
    delay: Histogram = field(default_factory=lambda: Histogram(DELAY_BOUNDS_S))


@dataclass
class GeneratorStatus:
    name: str
    good: bool = False
    detail: str = "no data"
    power_mw: float | None = None
    voltage_pu: float | None = None


@dataclass
class ActuatorStatus:
    name: str
    minimum: float
    maximum: float
    unit: str = "MW"  # of the limits, the setpoints and the readback
    generator: str | None = None
    available: bool = False
    detail: str = ""
    in_loop: bool = False  # in shadow mode: would be
    setpoint: float = 0.0  # what was written; always zero in shadow mode
    wanted: float = 0.0  # in shadow mode: what would have been
    peak: float = 0.0  # the largest `wanted` since the start
    delivered: float | None = None
    saturated: bool = False
    saturated_s: float = 0.0  # since the start
    writes: int = 0
    failures: int = 0
    probed: bool = False  # a probe or a test moves it, and so it is not in the loop


@dataclass
class ArchiveStatus:
    """The counts are since the start. `lost` is of frames, by reason."""

    frames: int = 0  # that are on the disk
    estimates: int = 0  # likewise
    lost: dict[str, int] = field(default_factory=lambda: dict.fromkeys(("disk", "backlog", "restart", "timestamp"), 0))
    lost_estimates: int = 0
    disk_bytes: int = 0
    deleted_early_bytes: int = 0  # before their age, for want of room
    frames_from_s: float | None = None  # how far back it reaches
    estimates_from_s: float | None = None
    alarms: dict[str, str] = field(default_factory=dict)  # their texts, by "short", "unconfirmed" or "damaged"
    error: str = ""  # why it cannot be written, if so
    warning: str = ""  # why small files are not merged, if so


@dataclass
class OutputStatus:
    """The counts are since its process started."""

    listen: str
    stations: int = 0  # with the gateway's own
    clients: int = 0  # that have turned data on
    frames: int = 0
    untimely: int = 0  # the sources' frames that came too late for their instant, or far too early
    slow_clients: int = 0  # that were dropped
    detail: str = ""  # what is amiss, if anything


@dataclass
class PairStatus:
    role: str  # of this gateway: active or standby
    ready: bool  # the standby, whichever that is, could take over now
    detail: str  # why not
    peer_heard: bool
    peer_release: str
    differences: list[str]  # the keys in which the two site files differ


@dataclass
class Trace:
    """The swings and setpoints since the snapshot before, at about ten points a second. NaN where there is no data."""

    time_s: list[float] = field(default_factory=list)
    swing_hz: dict[str, list[float]] = field(default_factory=dict)  # about the centre; at most 64 machines or signals
    setpoints: dict[str, list[float]] = field(default_factory=dict)  # by actuator; in shadow mode: would-be


@dataclass(frozen=True)
class Handling:
    """An operator has acknowledged an alarm at this level, or shelved it."""

    level: str
    who: str
    time_s: float
    reason: str
    shelved_until_s: float | None = None


@dataclass(frozen=True)
class RelearningStatus:
    """Whether the gateway will probe by itself."""

    wanted: str = ""  # why a new probe is needed, if one is
    obstacle: str = ""  # why it has not begun
    needs_person: bool = False  # that will not pass by itself soon
    probes_left: int = 0  # of those allowed in 24 hours
    limits: str = ""  # in words; empty if it never probes by itself


@dataclass
class Status:
    time_s: float
    started_s: float
    mode: str  # monitor, shadow or control
    state: str = "starting"  # one of `controller.supervisor.State`
    cause: str = ""  # one of `controller.supervisor.Cause`, or empty
    reason: str = ""
    starting: bool = False  # it has not yet called its sources
    silent: bool = False  # the frame path has stopped reporting, and this is made from its last snapshot
    ready: bool = False  # frames are arriving and there is an estimate
    armed: bool = False
    arm_objections: list[str] = field(default_factory=list)  # why `wadc arm` would be refused now
    active: bool = False  # setpoints are going out; never in shadow mode
    in_loop: list[str] = field(default_factory=list)  # actuators; in shadow mode: would be
    trips: int = 0  # in shadow mode: would-be
    pauses: int = 0
    limits: Limits = field(default_factory=Limits)
    levels: AlarmLevels = field(default_factory=AlarmLevels)
    modes: tuple[RatedMode, ...] = ()  # the weakest now first
    loop_closed: bool = False  # as the modes are judged: a short pause does not count
    data_age_s: float | None = None  # since the last usable sample; None before the first
    data_lost: bool = True
    estimate_stale: bool = False
    alarms: tuple[Alarm, ...] = ()
    handled: dict[str, Handling] = field(default_factory=dict)  # by the alarm's name; a shelved one may not stand
    estimate_s: float | None = None  # timestamp of the newest frame in the estimate
    estimate_reason: str = "not yet: waiting for data"
    design: Design | None = None
    proposed: Design | None = None  # it awaits approval
    probe: float | None = None  # while a probe or a test moves actuators: how far it has got, from 0 to 1
    probe_stage: str = ""  # what that job is doing, in words, also in its steps that move nothing
    model: ProbeReport | None = None  # of the probed model in force
    model_s: float | None = None  # when that was measured
    identified: list[str] = field(default_factory=list)  # the actuators that it vouches for
    measurement: Measurement | None = None  # the latest that the closed loop has made of itself
    faults: tuple[Fault, ...] = ()  # that its self-check has found, and that stand; the gravest first
    relearning: RelearningStatus = field(default_factory=RelearningStatus)
    loop_delay_s: float | None = None
    sources: list[SourceStatus] = field(default_factory=list)
    generators: list[GeneratorStatus] = field(default_factory=list)
    actuators: list[ActuatorStatus] = field(default_factory=list)
    site_name: str | None = None
    is_field: bool = False  # then `generators` are the feedback signals
    monitored_signals: int = 0
    shed: dict[str, int] = field(default_factory=dict)  # by what: frames, samples, snapshots
    restarts: dict[str, int] = field(default_factory=dict)  # by process: worker, web
    storage_error: str = ""  # why the record cannot be written, if so
    archive: ArchiveStatus | None = None
    certificate_ends_s: dict[str, float] = field(default_factory=dict)  # "own" and "authority", with a [tls] table
    pair: PairStatus | None = None
    outputs: list[OutputStatus] = field(default_factory=list)
    processing_latency: Histogram = field(default_factory=lambda: Histogram(PROCESSING_BOUNDS_S))
    loop_latency: Histogram = field(default_factory=lambda: Histogram(DELAY_BOUNDS_S))
    events: list[JournalEntry] = field(default_factory=list)  # the latest
    trace: Trace = field(default_factory=Trace)
    events_dir: Path | None = None  # where the page finds the event records
    journal_dir: Path | None = None  # the older events
    archive_dir: Path | None = None  # and the trend

    @property
    def fresh_measurement(self) -> Measurement:
        """An empty one in place of one that no longer tells of the present, as when the loop has been open."""
        if self.measurement and abs(self.time_s - self.measurement.time_s) < MEASUREMENT_LIFE_S:
            return self.measurement
        return Measurement(self.time_s, 0.0)

    @property
    def estimate_age_s(self) -> float | None:
        return None if self.estimate_s is None else self.time_s - self.estimate_s

    @property
    def grid_alarms(self) -> list[Alarm]:
        """Those about oscillations, without those about the gateway's own upkeep."""
        return [alarm for alarm in self.alarms if alarm.kind not in UPKEEP_ALARMS]

    @property
    def unshelved_alarms(self) -> list[Alarm]:
        return [a for a in self.alarms if a.name not in self.handled or self.handled[a.name].shelved_until_s is None]

    @property
    def fresh(self) -> bool:
        """Whether `modes` tell of the present."""
        return not (self.data_lost or self.estimate_stale or self.estimate_reason)
