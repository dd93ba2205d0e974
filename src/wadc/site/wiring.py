"""Tables that say where measurements come from."""

from collections import Counter
from ipaddress import ip_address
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from wadc.site.table import Idcode, Name, SitePath, Table


def _source_url(url: str) -> str:
    from wadc.c37118.url import parse_url

    parse_url(url)
    return url


SourceUrl = Annotated[Name, AfterValidator(_source_url)]
Address = Annotated[Name, AfterValidator(lambda text: str(ip_address(text)))]


class Source(Table):
    """One PMU, or a PDC stream that carries many."""

    name: Name
    url: SourceUrl
    idcode: Idcode
    backup_urls: list[SourceUrl] = Field(default=[], max_length=8)
    config_file: SitePath | None = None
    interface: Address | None = None
    senders: list[Address] = Field(default=[], max_length=16)
    listen_only: bool = False
    ignore_time_quality: bool = False
    monitor_all: bool | None = None  # by default, only where no other table uses this source


class Channel(Table):
    """One phasor, or three phases taken to positive sequence, with its corrections."""

    channel: Name | None = None
    phases: list[Name] | None = Field(default=None, min_length=3, max_length=3)
    rotation: Literal["abc", "acb"] = "abc"
    station: Name | None = None  # another station of the same stream
    scale: float = Field(default=1.0, gt=0)
    angle_deg: float = Field(default=0.0, ge=-360, le=360)
    reversed: bool = False

    @model_validator(mode="before")
    @classmethod
    def _from_name(cls, value: Any) -> Any:
        if isinstance(value, list):
            raise ValueError('is a list; for three phases write { phases = ["VA", "VB", "VC"] }')
        return {"channel": value} if isinstance(value, str) else value

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        if (self.channel is None) == (self.phases is None):
            raise ValueError("needs either `channel` or `phases`")
        if len(set(self.names)) < len(self.names):
            raise ValueError("names one phase twice")
        return self

    @property
    def names(self) -> list[str]:
        return [self.channel] if self.channel else self.phases or []


def _each_once(channels: list[Channel]) -> list[Channel]:
    phasors = Counter((channel.station, name) for channel in channels for name in channel.names)
    for (_, name), count in phasors.items():
        if count > 1:
            raise ValueError(f"would count {name!r} {count} times")
    return channels


Sum = Annotated[
    list[Channel],
    BeforeValidator(lambda value: value if isinstance(value, list) else [value]),
    AfterValidator(_each_once),
]


class Place(Table):
    """A station, in whichever streams carry it."""

    station: Name
    station_idcode: Idcode | None = None  # settles it where names repeat


class StepUp(Table):
    """The transformer between a machine and a PMU on its high side."""

    high_kv: float = Field(gt=0, le=1500)
    reactance_pu: float = Field(gt=0, le=1)  # on the machine's rating


class Generator(Place):
    name: Name
    voltage: Channel
    current: Sum = Field(min_length=1, max_length=8)
    rating_mva: float = Field(gt=0, le=1e6)
    rated_kv: float = Field(gt=0, le=1500)
    inertia_s: float = Field(gt=0, le=1e4)
    damping_pu: float = Field(default=0.0, ge=0, le=1e5)
    transient_reactance_pu: float = Field(gt=0, le=100)
    step_up: StepUp | None = None

    @property
    def measured_kv(self) -> float:
        """Line-to-line volts, in thousands, that are one per unit where the PMU sits."""
        return self.step_up.high_kv if self.step_up else self.rated_kv

    @property
    def reactance_pu(self) -> float:
        """From the PMU to the voltage behind the transient reactance."""
        return self.transient_reactance_pu + (self.step_up.reactance_pu if self.step_up else 0.0)


class Reference(Place):
    voltage: Channel


class Signal(Place):
    """Something to monitor that needs no machine data."""

    name: Name
    kind: Literal["frequency", "angle", "power"]
    voltage: Channel | None = None
    current: Sum = Field(default=[], max_length=8)
    reference: Reference | None = None

    @model_validator(mode="after")
    def _has_what_its_kind_needs(self) -> Self:
        needs = {"frequency": (), "angle": ("voltage", "reference"), "power": ("voltage", "current")}[self.kind]
        for key in ("voltage", "current", "reference"):
            if bool(getattr(self, key)) != (key in needs):
                raise ValueError(f'kind = "{self.kind}" {"needs" if key in needs else "has no use for"} `{key}`')
        return self
