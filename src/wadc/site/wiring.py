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

    name: Name = Field(description="Its name in the status, the log and the metrics.")
    url: SourceUrl = Field(
        description="How it is reached: tcp://, tcp-listen://, tls://, tls-listen://, udp://, udp-listen:// or multicast://."
    )
    idcode: Idcode = Field(description="The stream's IDCODE; a PDC's stream has its own.")
    backup_urls: list[SourceUrl] = Field(default=[], max_length=8, description="Other addresses, tried in turn.")
    config_file: SitePath | None = Field(default=None, description="A stored configuration, if the device sends none.")
    interface: Address | None = Field(default=None, description="This host's address on a multicast's network.")
    senders: list[Address] = Field(
        default=[], max_length=16, description="The only addresses that may send datagrams, or connect to us."
    )
    listen_only: bool = Field(default=False, description="True to send the device no command.")
    ignore_time_quality: bool = Field(default=False, description="True to use data whose clock is flagged as unlocked.")
    use_modified_data: bool = Field(default=False, description="True to control from data that STAT marks as modified.")
    monitor_all: bool | None = Field(
        default=None,
        description="Whether every station is monitored; by default, only if no other table uses this source.",
    )

    @property
    def uses_tls(self) -> bool:
        return self.url.lower().startswith("tls")

    @model_validator(mode="after")
    def _no_plain_backup(self) -> Self:
        if any(url.lower().startswith("tls") != self.uses_tls for url in self.backup_urls):
            raise ValueError(
                "url and backup_urls must all use TLS, or none: to cut one link would else force a plain one"
            )
        return self

    @property
    def takes_any_sender(self) -> bool:
        """Whether it listens for a device whose address nothing in the table gives."""
        from wadc.c37118.url import parse_url

        listens = any(parse_url(url).scheme not in ("tcp", "udp") for url in (self.url, *self.backup_urls))
        return listens and not self.senders


class Channel(Table):
    """One phasor, or three phases taken to positive sequence, with its corrections."""

    channel: Name | None = Field(default=None, description="The CHNAM of one phasor.")
    phases: list[Name] | None = Field(
        default=None, min_length=3, max_length=3, description="In its place, the CHNAMs of three phases."
    )
    rotation: Literal["abc", "acb"] = Field(default="abc", description="Their phase sequence.")
    station: Name | None = Field(
        default=None, description="The station that has the phasor, if it is another of the stream."
    )
    scale: float = Field(default=1.0, gt=0, description="The phasor is multiplied by this.")
    angle_deg: float = Field(default=0.0, ge=-360, le=360, description="This is added to its angle.")
    reversed: bool = Field(default=False, description="True negates the phasor, as for a reversed CT.")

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

    station: Name = Field(description="The station's name (STN), without padding.")
    station_idcode: Idcode | None = Field(default=None, description="Its IDCODE, where names repeat.")


class StepUp(Table):
    """The transformer between a machine and a PMU on its high side."""

    high_kv: float = Field(gt=0, le=1500, description="The high side's line-to-line voltage.")
    reactance_pu: float = Field(gt=0, le=1, description="The transformer's reactance, on `rating_mva`.")


class Generator(Place):
    name: Name = Field(description="The machine's name.")
    voltage: Channel = Field(description="Its positive-sequence voltage, in volts line to neutral.")
    current: Sum = Field(min_length=1, max_length=8, description="The amperes out of it; a list is summed.")
    rating_mva: float = Field(gt=0, le=1e6, description="The base of its per-unit values.")
    rated_kv: float = Field(gt=0, le=1500, description="Its line-to-line voltage.")
    inertia_s: float = Field(gt=0, le=1e4, description="Its inertia constant H.")
    damping_pu: float = Field(default=0.0, ge=0, le=1e5, description="Its damping D, for the paper's method only.")
    transient_reactance_pu: float = Field(gt=0, le=100, description="Its transient reactance x′d.")
    step_up: StepUp | None = Field(default=None, description="For a PMU on the transformer's high side.")

    @property
    def measured_kv(self) -> float:
        """Line-to-line volts, in thousands, that are one per unit where the PMU sits."""
        return self.step_up.high_kv if self.step_up else self.rated_kv

    @property
    def reactance_pu(self) -> float:
        """From the PMU to the voltage behind the transient reactance."""
        return self.transient_reactance_pu + (self.step_up.reactance_pu if self.step_up else 0.0)


class Reference(Place):
    voltage: Channel = Field(description="Its voltage.")


class Signal(Place):
    """Something to monitor that needs no machine data."""

    name: Name = Field(description="The signal's name.")
    kind: Literal["frequency", "angle", "power"] = Field(
        description="The station's frequency, an angle difference (as its rate of change), or three-phase MW."
    )
    voltage: Channel | None = Field(default=None, description="The voltage, for an angle or a power.")
    current: Sum = Field(default=[], max_length=8, description="The current, for a power. A list is summed.")
    reference: Reference | None = Field(default=None, description="For an angle: the other end.")

    @model_validator(mode="after")
    def _has_what_its_kind_needs(self) -> Self:
        needs = {"frequency": (), "angle": ("voltage", "reference"), "power": ("voltage", "current")}[self.kind]
        for key in ("voltage", "current", "reference"):
            if bool(getattr(self, key)) != (key in needs):
                raise ValueError(f'kind = "{self.kind}" {"needs" if key in needs else "has no use for"} `{key}`')
        return self
