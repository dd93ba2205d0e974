"""The point list that `wadc check --points` prints, for whoever configures the RTU."""

from wadc.gateway.serve.points import Kind, Point, driven_actuators, point_table
from wadc.site import Site

ORDER_CODES = {1: "disarm", 2: "arm"}  # what is written to holding register 0


def point_list(site: Site) -> list[tuple[str, ...]]:
    """A heading, and then each point's place, type and meaning."""
    rows: list[tuple[str, ...]] = [("register", "type", "meaning")]
    rows += [(_registers(point), _type(point), point.meaning) for point in point_table(driven_actuators(site))]
    if site.scada and (orders := site.scada.orders):
        allowed = ", ".join(f"{code} to {order}" for code, order in ORDER_CODES.items() if order in orders)
        rows.append(("holding 0", "uint16", f"write {allowed}; only from {', '.join(site.scada.clients)}"))
    return rows


def _registers(point: Point) -> str:
    return f"input {point.register}" + (f"-{point.register + 1}" if point.kind is Kind.FLOAT else "")


def _type(point: Point) -> str:
    return f"bit {point.bit}" if point.kind is Kind.FLAG else point.kind.value
