"""Where each protocol has each point, and the list that `wadc check --points` prints for whoever sets up a master."""

from importlib.util import find_spec
from typing import TYPE_CHECKING

from wadc.gateway.serve.points import Kind, Point, driven_actuators, point_table
from wadc.support.errors import BadInput

if TYPE_CHECKING:  # as in `points`
    from wadc.site import Site

ORDER_CODES = {1: "disarm", 2: "arm"}  # what is written to holding register 0
COMMAND_ADDRESS, VALUES_FROM, FLAGS_FROM = 1, 1000, 10_000  # IEC 104 object addresses


def object_address(point: Point) -> int:
    """Its address in IEC 104. It follows from the register, so it never changes either, and it fits two bytes."""
    return FLAGS_FROM + 16 * point.register + point.bit if point.kind is Kind.FLAG else VALUES_FROM + point.register


def check_driver(site: "Site") -> None:
    """Raises BadInput if the site asks for IEC 104 and its library is not installed."""
    if site.iec104 and not (find_spec("hat") and find_spec("hat.drivers")):
        raise BadInput("[iec104] needs an extra: pip install 'wadc[iec104]'")


def point_list(site: "Site") -> list[tuple[str, ...]]:
    """A heading, and then each point's place, type and meaning. With [iec104], its address and type there too."""
    rows = [("register", "type", "meaning", "iec104_address", "iec104_type")]
    for point in point_table(driven_actuators(site)):
        types = "M_SP_NA_1, M_SP_TB_1" if point.kind is Kind.FLAG else "M_ME_NC_1, M_ME_TF_1"
        rows.append((_registers(point), _type(point), point.meaning, str(object_address(point)), types))
    if site.scada and (orders := site.scada.orders):
        allowed = ", ".join(f"{code} to {order}" for code, order in ORDER_CODES.items() if order in orders)
        rows.append(("holding 0", "uint16", f"write {allowed}; only from {', '.join(site.scada.clients)}", "", ""))
    if site.iec104 and (orders := site.iec104.orders):
        allowed = "OFF to disarm" + ", ON to arm" * ("arm" in orders)
        types = "C_SC_NA_1, C_DC_NA_1, C_SC_TA_1, C_DC_TA_1"
        rows.append(("", "", f"{allowed}; only from {', '.join(site.iec104.clients)}", str(COMMAND_ADDRESS), types))
    return [row if site.iec104 else row[:3] for row in rows]


def _registers(point: Point) -> str:
    return f"input {point.register}" + (f"-{point.register + 1}" if point.kind is Kind.FLOAT else "")


def _type(point: Point) -> str:
    return f"bit {point.bit}" if point.kind is Kind.FLAG else point.kind.value
