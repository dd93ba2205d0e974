"""The table of the server that a substation's RTU polls."""

from ipaddress import ip_address
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from wadc.site.table import Listen, Name, Table, host_and_port


def _one_address(text: str) -> str:
    try:
        address = ip_address(text)
    except ValueError:
        raise ValueError('must be one IP address, such as "192.0.2.7", with no name, port or mask') from None
    if address.is_unspecified:
        raise ValueError("is no client's address; list each one")
    return str(address)


class Scada(Table):
    listen: Listen = Field(default="127.0.0.1:5502", description="The host and port of the Modbus/TCP server.")
    commands: Literal["none", "disarm", "arm"] = Field(
        default="none", description='What the listed clients may do; "arm" allows both arming and disarming.'
    )
    clients: list[Annotated[Name, AfterValidator(_one_address)]] = Field(
        default=[], max_length=64, description="The IP addresses that may send commands; any address may read."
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
