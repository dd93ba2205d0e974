"""The table of a C37.118.2 stream that the gateway serves."""

from typing import Self

from pydantic import Field, model_validator

from wadc.site.table import ClientAddress, Idcode, Listen, Name, Table, host_and_port


class OutputStream(Table):
    listen: Listen = Field(description="The host and port on which the stream is served over TCP.")
    idcode: Idcode = Field(description="The IDCODE of the stream, and of the gateway's own station in it.")
    stations: list[Name] | None = Field(
        default=None, max_length=4000, description="The stations to send, in this order; by default, all."
    )
    own_station: Name = Field(default="WADC", description="The name of the station that holds the gateway's values.")
    rate_hz: int | None = Field(
        default=None, ge=1, le=240, description="Frames a second; by default, the rate that most stations have."
    )
    wait_s: float = Field(
        default=0.25, ge=0.001, le=10, description="How long an instant waits for more frames after its first."
    )
    max_delay_s: float = Field(
        default=2, ge=0.1, le=30, description="An instant is sent at most this long after its timestamp, even if empty."
    )
    integer_frequency: bool = Field(
        default=False, description="Sends every frequency in whole millihertz, for clients that refuse floats."
    )
    clients: list[ClientAddress] = Field(
        default=[], max_length=64, description="The IP addresses that may connect; by default, any."
    )
    tls: bool = Field(
        default=False, description="True to take only clients with a certificate from the [tls] authority."
    )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.wait_s > self.max_delay_s:
            raise ValueError(f"wait_s must not be above max_delay_s ({self.max_delay_s:g})")
        if len(self.own_station.encode()) > 16:
            raise ValueError("own_station has at most 16 bytes, as every name in a CFG-2 frame")
        return self

    @property
    def address(self) -> tuple[str, int]:
        return host_and_port(self.listen)
