"""The tables of the servers for the control room: Modbus/TCP for a substation's RTU, and IEC 60870-5-104."""

from typing import Literal, Self

from pydantic import Field, model_validator

from wadc.site.table import ClientAddress, Listen, Table, host_and_port


class Scada(Table):
    listen: Listen = Field(default="127.0.0.1:5502", description="The host and port of the Modbus/TCP server.")
    commands: Literal["none", "disarm", "arm"] = Field(
        default="none", description='What the listed clients may do; "arm" allows both arming and disarming.'
    )
    clients: list[ClientAddress] = Field(
        default=[], max_length=64, description="The IP addresses that may send commands; any address may read."
    )
    tls: bool = Field(
        default=False, description="True to take only clients with a certificate from the [tls] authority."
    )

    @model_validator(mode="after")
    def _commands_have_clients(self) -> Self:
        if self.commands != "none" and not self.clients:
            raise ValueError(f'commands = "{self.commands}" needs `clients`, the addresses that may send them')
        return self

    @property
    def address(self) -> tuple[str, int]:
        return host_and_port(self.listen)

    @property
    def orders(self) -> tuple[str, ...]:
        return {"none": (), "disarm": ("disarm",), "arm": ("disarm", "arm")}[self.commands]


class Iec104(Scada):
    listen: Listen = Field(default="127.0.0.1:2404", description="The host and port of the IEC 104 server.")
    common_address: int = Field(default=1, ge=1, le=65534, description="The common address of its ASDUs.")
    max_command_age_s: float = Field(
        default=10, ge=1, le=60, description="How far a command's time tag, or its selection, may be from the present."
    )
