"""The whole site file, and the tables that set the gateway's behaviour."""

from collections import Counter
from collections.abc import Iterable, Iterator
from difflib import get_close_matches
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from wadc.site.actuator import Actuator, Permissive, refuse_shared_registers
from wadc.site.archive import Archive
from wadc.site.output import OutputStream
from wadc.site.scada import Iec104, Scada
from wadc.site.standby import Standby, refuse_unfit_for_a_pair
from wadc.site.table import Listen, Name, SitePath, Table, host_and_port
from wadc.site.tls import Tls
from wadc.site.wiring import Generator, Signal, Source

VERSION = 1
MAX_FEEDBACK = 100
LOWEST_MODE_HZ, HIGHEST_MODE_HZ = 0.05, 2.5  # of the electromechanical modes that control can act on


def _rising(pair: list[float]) -> list[float]:
    if not 0 < pair[0] < pair[1]:
        raise ValueError("must be [low, high], with 0 < low < high")
    return pair


def _electromechanical(band: list[float]) -> list[float]:
    if band[0] < LOWEST_MODE_HZ or band[1] > HIGHEST_MODE_HZ:
        raise ValueError(f"must lie within {LOWEST_MODE_HZ} to {HIGHEST_MODE_HZ} Hz")
    return band


# The validators word their errors for the pair as a whole. The manual reads the bounds from `json_schema_extra`.
PAIR = Field(min_length=2, max_length=2)
Range = Annotated[
    list[Annotated[float, Field(json_schema_extra={"exclusiveMinimum": 0})]], PAIR, AfterValidator(_rising)
]
Band = Annotated[
    list[Annotated[float, Field(json_schema_extra={"minimum": LOWEST_MODE_HZ, "maximum": HIGHEST_MODE_HZ})]],
    PAIR,
    AfterValidator(_rising),
    AfterValidator(_electromechanical),
]


class Gateway(Table):
    name: Name | None = Field(default=None, description="What the page and the reports call this site.")
    mode: Literal["monitor", "shadow", "control"] = Field(
        default="monitor",
        description='"monitor" opens no link to an actuator, "shadow" computes setpoints, and "control" writes them.',
    )
    listen: Listen = Field(default="127.0.0.1:9118", description="The host and port of the read-only page and metrics.")
    state_dir: SitePath = Field(
        default=Path("state"), validate_default=True, description="The folder of the record and the operator's socket."
    )
    rate_hz: int | None = Field(
        default=None, ge=10, le=120, description="The common frame rate; by default the slowest source's, up to 60."
    )
    wait_s: float = Field(
        default=0.1, ge=0.001, le=2, description="How long to wait for late sources, once half have delivered."
    )
    operator_group: Name | None = Field(
        default=None, description="The Unix group that may give commands; by default the service's own."
    )
    reader_group: Name | None = Field(
        default=None, description="A Unix group that may read the status, archive and record, and change nothing."
    )
    approver_group: Name | None = Field(
        default=None, description="The Unix group that may read, and approve designs; by default the operators approve."
    )
    separate_approver: bool = Field(
        default=False, description="True to require that one person approves a design, and another arms."
    )
    host_names: list[Name] = Field(
        default=[], description="Names under which the page answers beside this host's own, such as a proxy's."
    )
    log_format: Literal["text", "json"] = Field(default="text", description="The form of each line of the log.")
    log_level: Literal["debug", "info", "warning", "error"] = Field(
        default="info", description="The least severe level that is logged."
    )

    @property
    def address(self) -> tuple[str, int]:
        return host_and_port(self.listen)


class Estimator(Table):
    method: Literal["subspace", "covariance"] = Field(
        default="subspace", description='"covariance" is the paper\'s method, and needs generators.'
    )
    window_s: float = Field(
        default=300, ge=60, le=3600, description="A longer window is more exact, and slower to follow a change."
    )
    period_s: float = Field(default=5, ge=1, le=30, description="The time between estimates.")


class DampingLevels(Table):
    warning_damping_pct: float = Field(default=5, gt=0, le=50, description="A mode with less damping raises a warning.")
    alarm_damping_pct: float = Field(default=3, gt=0, le=50, description="A mode with less damping raises an alarm.")

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.alarm_damping_pct > self.warning_damping_pct:
            raise ValueError("alarm_damping_pct must not be above warning_damping_pct")
        return self


class AlarmRange(DampingLevels):
    band_hz: Range = Field(description="Modes from the first frequency up to the second have these levels.")


class Alarms(DampingLevels):
    ranges: list[AlarmRange] = Field(
        default=[],
        alias="range",
        max_length=32,
        description="Other levels for a range of frequencies; a level left out is that of [alarms].",
    )

    @model_validator(mode="before")
    @classmethod
    def _inherited(cls, table: Any) -> Any:
        if not (isinstance(table, dict) and isinstance(table.get("range"), list)):
            return table
        common = {key: table[key] for key in DampingLevels.model_fields if key in table}
        return table | {"range": [common | each if isinstance(each, dict) else each for each in table["range"]]}

    @model_validator(mode="after")
    def _apart(self) -> Self:
        for lower, upper in pairwise(sorted(each.band_hz for each in self.ranges)):
            if lower[1] > upper[0]:
                raise ValueError(f"the ranges {lower} and {upper} overlap, so a mode there would have two levels")
        return self


class Control(Table):
    min_damping_pct: float = Field(
        default=10, ge=1, le=50, description="A mode with less damping is critical, so control acts on it."
    )
    max_settling_s: float = Field(
        default=10, ge=1, le=600, description="A mode that takes longer to settle is critical too."
    )
    band_hz: Band = Field(default=[0.1, 1.0], description="Only modes in this band are controlled.")
    start_armed: bool = Field(
        default=False,
        description="For laboratories: the gateway starts armed, and needs no actuator test. A trip still holds.",
    )
    design: Literal["robust", "paper", "least-effort"] = Field(
        default="robust", description='The design method. A field site can use only "robust".'
    )
    sigma: float = Field(default=2.0, gt=0, le=20, description='The paper\'s gain σ. "robust" does not use it.')
    max_generators: int | None = Field(default=None, ge=1, description="The most actuators that a design may use.")
    max_gain: float | None = Field(
        default=None, gt=0, description="The most gain, in actuator ranges per hertz of swing; by default 40."
    )
    min_redesign_s: float | None = Field(
        default=None, ge=0, description="The least time between changes of a usable design; by default 30."
    )
    frozen_design: SitePath | None = Field(
        default=None, description="A design's file, to run instead of adapting. It sets the frame rate."
    )
    approval: bool = Field(default=False, description="If true, a design runs only after `wadc approve`.")
    signals: list[Name] = Field(
        default=[],
        max_length=MAX_FEEDBACK,
        description="On a field site, the stations and `[[signal]]` tables that may serve as feedback; by default all.",
    )


class Supervision(Table):
    max_age_s: float = Field(
        default=0.5,
        ge=0.02,
        le=1,
        description="A frame older than this pauses control, and serves only the mode meter.",
    )
    max_silence_s: float = Field(
        default=0.3, ge=0.05, le=0.5, description="With no frame for this long, control pauses."
    )
    max_frequency_error_hz: float = Field(
        default=0.5, gt=0, le=5, description="Further from nominal frequency, control pauses."
    )
    voltage_pu: Range = Field(default=[0.75, 1.25], description="Outside this range at a feedback PMU, control pauses.")
    islanding_hz: float = Field(
        default=0.1, gt=0, le=2, description="A lasting difference of frequency that counts as islanding."
    )
    resume_s: float = Field(default=2, ge=0.5, le=600, description="How long all must be well before a pause ends.")
    ramp_s: float = Field(default=3, ge=0.5, le=60, description="The time from zero to full gain.")
    max_saturation_s: float = Field(default=15, ge=2, le=300, description="The loop trips after this long at a limit.")
    readback_tolerance_pct: float = Field(
        default=1, gt=0, le=50, description="An rms readback error under this share of the limit never trips."
    )
    watermark: bool = Field(
        default=True,
        description="Adds a faint random signal to the setpoints, by which the loop tests itself. Without it a dead, "
        "late or reversed actuator, replayed data or a changed grid shows only once the swing reaches its ceiling.",
    )


class Relearn(Table):
    enabled: bool = Field(default=True, description="If false, the gateway always waits for `wadc identify`.")
    probe_s: float = Field(default=120, ge=30, le=600, description="The length of each such probe.")
    max_per_day: int = Field(default=4, ge=1, le=48, description="The most probes in any 24 hours, failed ones too.")
    min_interval_s: float = Field(
        default=600, ge=60, le=86400, description="The least time between two probes' starts."
    )


class Record(Table):
    before_s: float = Field(
        default=30, ge=1, le=300, description="The time that an event record holds before its trigger."
    )
    after_s: float = Field(default=30, ge=1, le=300, description="The time that it holds after the trigger.")
    max_disk_mb: float = Field(default=1000, ge=10, description="The most that the state folder may take.")


def _refuse_repeats(what: str, values: Iterable[object]) -> None:
    for value, count in Counter(values).items():
        if count > 1:
            raise ValueError(f"{count} {what} {value!r}; each needs its own")


class Site(Table):
    version: int = Field(default=VERSION, ge=1, le=VERSION, description="The file's format. A later one is refused.")
    gateway: Gateway = Field(
        default={}, validate_default=True, description="What the gateway may do, and where it keeps things."
    )
    estimator: Estimator = Field(default_factory=Estimator, description="The mode meter.")
    alarms: Alarms = Field(
        default_factory=Alarms, description="When to call an operator. These levels do not affect control."
    )
    control: Control = Field(default_factory=Control, description="What the loop must achieve.")
    supervisor: Supervision = Field(default_factory=Supervision, description="When the loop pauses or trips.")
    relearn: Relearn = Field(
        default_factory=Relearn, description="How an armed gateway probes by itself when its model is out of date."
    )
    record: Record = Field(default_factory=Record, description="Event records.")
    permissive: Permissive | None = Field(
        default=None, description="An outside contact that must be closed for control."
    )
    scada: Scada | None = Field(default=None, description="A Modbus/TCP server for the substation's RTU.")
    iec104: Iec104 | None = Field(default=None, description="An IEC 60870-5-104 server for the control room.")
    tls: Tls | None = Field(default=None, description="The certificate and authority of every link that uses TLS.")
    standby: Standby | None = Field(
        default=None, description="The other gateway of a pair. It is ignored outside control mode."
    )
    archive: Archive | None = Field(default=None, description="A rolling store of every phasor and estimate.")
    outputs: list[OutputStream] = Field(
        default=[],
        alias="output",
        max_length=8,
        description="A C37.118.2 stream of the aligned stations and the gateway's values.",
    )
    sources: list[Source] = Field(
        alias="source", min_length=1, max_length=2000, description="One PMU, or a PDC's stream of many."
    )
    generators: list[Generator] = Field(
        default=[], alias="generator", max_length=200, description="A machine with a PMU. A field site has none."
    )
    signals: list[Signal] = Field(
        default=[],
        alias="signal",
        max_length=4000,
        description="A quantity to monitor or, on a field site, to feed back.",
    )
    actuators: list[Actuator] = Field(
        default=[], alias="actuator", max_length=200, description="A device that the gateway may modulate."
    )

    @property
    def is_paired(self) -> bool:
        return self.standby is not None and self.gateway.mode == "control"

    @property
    def is_field(self) -> bool:
        """Whether it controls from PMUs on buses, with no machine data."""
        return self.gateway.mode != "monitor" and not self.generators

    def title(self, file: Path) -> str:
        """How a report names the site: by its name, if it has one, and by its file."""
        return f"{self.gateway.name} ({file.absolute()})" if self.gateway.name else str(file.absolute())

    def links(self) -> Iterator[tuple[str, bool]]:
        """Each table that stands for a link, and whether that uses TLS."""
        yield from ((f"[[source]] {source.name!r}", source.uses_tls) for source in self.sources)
        yield from ((f"[[actuator]] {actuator.name!r}", actuator.uses_tls) for actuator in self.actuators)
        if self.permissive and self.permissive.url:
            yield "[permissive]", self.permissive.uses_tls
        yield from ((f"[[output]] {output.listen}", output.tls) for output in self.outputs)
        if self.standby:  # whoever reaches this link can arm
            local = self.standby.on_loopback
            yield "[standby]" if local else "[standby] beyond loopback", not local or self.tls is not None
        servers = {"[scada]": self.scada, "[iec104]": self.iec104}
        yield from ((name, server.tls) for name, server in servers.items() if server)

    @model_validator(mode="after")
    def _tables_agree(self) -> Self:
        names = [generator.name for generator in self.generators]
        _refuse_repeats("[[source]] tables have the name", (source.name for source in self.sources))
        _refuse_repeats("[[source]] tables have the url and idcode", ((s.url, s.idcode) for s in self.sources))
        _refuse_repeats("[[generator]] or [[signal]] tables have the name", names + [s.name for s in self.signals])
        _refuse_repeats(
            "[[generator]] tables have the station and current",
            ((g.station_idcode, *((c.station or g.station, *c.names) for c in g.current)) for g in self.generators),
        )
        _refuse_repeats("[[actuator]] tables have the generator", (a.generator for a in self.actuators if a.generator))
        _refuse_repeats("[[actuator]] tables have the name", (a.name for a in self.actuators))
        servers = filter(None, [self.gateway, self.standby, self.scada, self.iec104, *self.outputs])
        _refuse_repeats("tables have the `listen` address", (server.listen for server in servers))
        refuse_shared_registers(self.actuators)
        if self.gateway.separate_approver and (self.control.start_armed or not self.control.approval):
            raise ValueError("[gateway] separate_approver needs [control] approval = true, and no start_armed")
        if self.tls is None and (secure := next((name for name, is_secure in self.links() if is_secure), None)):
            raise ValueError(f"{secure} uses TLS, which needs a [tls] table")
        if self.standby:
            refuse_unfit_for_a_pair(self.actuators)
        for actuator in self.actuators:
            if actuator.generator is None and actuator.name in names:
                raise ValueError(f"[[actuator]] {actuator.name!r} has a [[generator]]'s name, but no `generator` key")
            if actuator.generator and actuator.generator not in names:
                nearest = "".join(
                    f"; did you mean {n!r}?" for n in get_close_matches(actuator.generator, names, 1, 0.4)
                )
                raise ValueError(f"[[actuator]] generator = {actuator.generator!r} names no [[generator]]{nearest}")
        if self.gateway.mode != "monitor" and (len(names) == 1 or not self.actuators):
            raise ValueError(
                f'mode = "{self.gateway.mode}" needs an [[actuator]], and either no [[generator]] or at least two'
            )
        for source in self.sources if self.gateway.mode == "control" else ():
            if source.takes_any_sender:
                raise ValueError(
                    f"[[source]] {source.name!r} would take data from any host, and that data would move the "
                    'actuators; with mode = "control", list the device\'s address in its `senders`'
                )
        _refuse_repeats("entries of [control] signals are", self.control.signals)
        if self.control.signals and (names or len(self.control.signals) < 2):
            raise ValueError("[control] signals is for a site with no [[generator]], and needs at least two names")
        if self.is_field and self.control.design != "robust":
            raise ValueError(f'[control] design = "{self.control.design}" needs [[generator]] tables')
        if self.estimator.method == "covariance" and len(names) < 2:
            raise ValueError('[estimator] method = "covariance" needs at least two [[generator]]')
        return self
