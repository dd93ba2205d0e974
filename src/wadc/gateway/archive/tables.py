"""The archive's tables. Their columns never depend on a stream's configuration, so any span reads as one table."""

from dataclasses import dataclass

import pyarrow as pa

from wadc.gateway.archive.folders import DAY_S, HOUR_S, SUMMARY_TABLES

TIME = pa.timestamp("us", "UTC")
# Spark has no unsigned integers, so 16-bit words are kept in 32.
TEXT, WORD, SINGLE, DOUBLE, FLAG = pa.string(), pa.int32(), pa.float32(), pa.float64(), pa.bool_()


@dataclass(frozen=True, eq=False)
class ArchiveTable:
    """A row is `time`, then `keys`, then `values`. Rows with equal keys form a series."""

    name: str
    keys: dict[str, pa.DataType]
    values: dict[str, pa.DataType]

    @property
    def is_summary(self) -> bool:
        """Then its rows are not sorted into series."""
        return self.name in SUMMARY_TABLES

    @property
    def period_s(self) -> int:
        return DAY_S if self.is_summary else HOUR_S

    @property
    def schema(self) -> pa.Schema:
        columns = {"time": TIME} | self.keys | self.values
        return pa.schema(pa.field(name, kind, nullable=self.is_summary) for name, kind in columns.items())


_STATION = {"station": TEXT, "idcode": WORD, "source": TEXT}

FREQUENCY = ArchiveTable(
    "frequency",
    _STATION | {"nominal_hz": SINGLE, "rate_hz": SINGLE},
    {"stat": WORD, "time_flags": WORD, "frequency_hz": SINGLE, "rocof_hz_s": SINGLE},
)
PHASORS = ArchiveTable(
    "phasors",
    _STATION | {"channel": TEXT, "unit": TEXT, "component": TEXT},
    {"stat": WORD, "magnitude": SINGLE, "angle_rad": SINGLE},
)
ANALOGS = ArchiveTable("analogs", _STATION | {"channel": TEXT}, {"stat": WORD, "value": SINGLE})
DIGITALS = ArchiveTable("digitals", _STATION | {"channel": TEXT, "bits": TEXT}, {"stat": WORD, "value": WORD})
SETPOINTS = ArchiveTable(
    "setpoints", {"actuator": TEXT, "unit": TEXT, "written": FLAG}, {"setpoint": SINGLE, "readback": SINGLE}
)

MODES = ArchiveTable(
    "modes",
    {"id": TEXT, "kind": TEXT},
    dict.fromkeys(("frequency_hz", "damping_pct", "damping_low_pct", "damping_high_pct"), DOUBLE)
    | {"closed_loop_damping_pct": DOUBLE, "now_pct": DOUBLE, "basis": TEXT, "valid": FLAG}
    | {"amplitude": DOUBLE, "unit": TEXT, "channel": TEXT, "level": TEXT, "source": TEXT},
)
GATEWAY = ArchiveTable(
    "gateway",
    {},
    {"seconds": DOUBLE, "mode": TEXT, "state": TEXT, "cause": TEXT}
    | dict.fromkeys(("armed", "active", "loop_closed", "fresh"), FLAG),
)
SOURCES = ArchiveTable(
    "sources",
    {"source": TEXT},
    dict.fromkeys(("seconds", "due", "received", "good", "delay_s", "max_delay_s"), DOUBLE),
)
ACTUATORS = ArchiveTable(
    "actuators",
    SETPOINTS.keys,
    dict.fromkeys(("seconds", "setpoint_up", "setpoint_down", "readback_up", "readback_down", "peak"), DOUBLE),
)
# An actuator has a row for each mode, and one with no frequency for its whole response, its margins and its fault.
EFFECTS = ArchiveTable(
    "effects",
    {"actuator": TEXT},
    dict.fromkeys(
        ("frequency_hz", "gain", "gain_low", "gain_high", "phase_deg", "phase_low_deg", "phase_high_deg"), DOUBLE
    )
    | dict.fromkeys(("later_s", "gain_margin_db", "phase_margin_deg", "delay_margin_s", "seconds"), DOUBLE)
    | {"fault": TEXT},
)

# In the order in which a batch is published. `frequency` is last, since readers take their instants from it.
TABLES = {
    table.name: table
    for table in (MODES, GATEWAY, SOURCES, ACTUATORS, EFFECTS, SETPOINTS, ANALOGS, DIGITALS, PHASORS, FREQUENCY)
}
