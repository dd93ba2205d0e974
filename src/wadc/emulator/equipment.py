"""Where a grid's PMUs and actuators are: at every machine, unless its model has `pmus` or `actuators`."""

from dataclasses import dataclass

from wadc.emulator.tables import Model, rows

QUANTITIES = {"shaft": "MW", "battery": "MW", "hvdc": "MW", "statcom": "Mvar", "exciter": "pu"}
LIMIT_MW_PER_MWS = 0.005  # of stored energy: 3 % of the rating of a machine with H = 6 s


@dataclass(frozen=True)
class Placement:
    """An actuator and its place. Its setpoint is a change from the power flow."""

    name: str
    kind: str  # a key of QUANTITIES
    at: tuple[str, ...]  # a machine, a bus, or an HVDC link's sending and receiving bus
    limit: float
    lag_s: float | None = None  # None leaves it to the plant's conditions

    @property
    def quantity(self) -> str:
        return QUANTITIES[self.kind]

    @property
    def limit_key(self) -> str:
        return limit_key(self.kind)


def limit_key(kind: str) -> str:
    """The name of the limit, both in a model's table and in a site file."""
    return f"limit_{QUANTITIES[kind].lower()}"


def placements(model: Model, stored_mws: dict[str, float]) -> tuple[Placement, ...]:
    if "actuators" not in model and "pmus" not in model:
        return tuple(
            Placement(name, "shaft", (name,), float(max(round(LIMIT_MW_PER_MWS * mws), 1)))
            for name, mws in stored_mws.items()
        )
    return tuple(
        Placement(
            name=row["name"],
            kind=kind,
            at=tuple(row[column] for column in ("gen", "bus", "from_bus", "to_bus") if column in row),
            limit=row[limit_key(kind)],
            lag_s=row.get("lag_s"),
        )
        for kind, table in model.get("actuators", {}).items()
        for row in rows(table)
    )
