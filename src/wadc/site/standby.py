"""The table that makes a gateway one of a pair."""

from collections.abc import Sequence
from ipaddress import ip_address
from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from wadc.actuator_bridge.timing import PAIRED
from wadc.site.actuator import Actuator
from wadc.site.table import Listen, Table, host_and_port


def _one_host(text: str) -> str:
    try:
        if not ip_address(host_and_port(text)[0]).is_unspecified:
            return text
    except ValueError:
        pass
    raise ValueError('must be one IP address and a port, such as "192.0.2.11:9201"')


HostAddress = Annotated[Listen, AfterValidator(_one_host)]


class Standby(Table):
    listen: HostAddress = Field(description="This gateway's IP address and port for the other one.")
    peer: HostAddress = Field(description="The other gateway's `listen`.")

    @model_validator(mode="after")
    def _two_gateways(self) -> Self:
        if self.addresses[0] == self.addresses[1]:
            raise ValueError("`peer` is this gateway's own `listen`; give that of the other gateway")
        return self

    @property
    def addresses(self) -> list[tuple[str, int]]:
        """This gateway's and the other's, spelt one way."""
        return [(str(ip_address(host)), port) for host, port in map(host_and_port, (self.listen, self.peer))]

    @property
    def rank(self) -> int:
        """0 on one gateway of the pair, and 1 on the other."""
        return int(self.addresses[0] > self.addresses[1])

    @property
    def on_loopback(self) -> bool:
        return all(ip_address(host).is_loopback for host, _ in self.addresses)


def refuse_unfit_for_a_pair(actuators: Sequence[Actuator]) -> None:
    for each in actuators:
        endpoint = each.endpoint
        if not endpoint.echoes_heartbeat or endpoint.heartbeat_period_s or each.write_period_s > PAIRED.watch_s:
            raise ValueError(
                f"[standby] needs the heartbeat of [[actuator]] {each.name!r} to show who writes: it must read back "
                f"and step with each write, and `max_write_hz` must be at least {1 / PAIRED.watch_s:g}"
            )
