"""Reads a TOPS model's tables. TOPS itself skips what it does not know and turns the rest into NaN."""

import difflib
import json
import logging
import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from wadc.support.errors import BadInput

Model = dict[str, Any]
Table = list[list[Any]]
Row = dict[str, Any]

MAX_FILE_MB = 20

# Table -> the columns that it needs. A "+" marks one that must be above zero.
NETWORK = {
    "buses": "name V_n+",
    "lines": "name from_bus to_bus R X B",
    "transformers": "name from_bus to_bus R X",
    "loads": "name bus P Q",
    "shunts": "name bus Q",
    "pmus": "name bus",
}
DEVICES = {
    "generators": {
        "GEN": "name bus S_n V_n P V+ H+ D X_d+ X_q+ X_d_t+ X_q_t+ X_d_st+ X_q_st+ T_d0_t+ T_q0_t+ T_d0_st+ T_q0_st+"
    },
    "avr": {
        "SEXS": "name gen K+ T_a T_b+ T_e+ E_min E_max",
        "SEXS_PI": "name gen K+ K_p K_i+ T_a T_b+ T_e+ T_ext E_min E_max",
        "SCRX": "name gen K+ T_a T_b+ T_e+ E_min E_max C_switch",
        "IEEET1": "name gen T_r K_a+ T_a+ V_rmin V_rmax K_e T_e+ K_f T_f+",
    },
    "gov": {
        "TGOV1": "name gen R+ D_t V_min V_max T_1+ T_2 T_3+",
        "HYGOV": "name gen R r+ T_r+ T_f T_g A_t+ T_w+ q_nl",
        "IEESGO": "name gen T_1+ T_2 T_3 T_4 T_5 T_6 K_1+ K_2+ K_3+ P_min P_max P_N",
    },
    "pss": {"STAB1": "name gen K T+ T_1 T_2 T_3+ T_4+ H_lim"},
    "actuators": {
        "battery": "name bus limit_mw+",
        "hvdc": "name from_bus to_bus limit_mw+",
        "statcom": "name bus limit_mvar+",
        "exciter": "name gen limit_pu+",
    },
}
OPTIONAL = {
    "lines": "length S_n V_n unit",
    "transformers": "S_n V_n_from V_n_to N_par+ ratio_from+ ratio_to+",
    "loads": "model",
    "shunts": "V_n model",
    "generators": "N_par+ PF_n+ cosphi_n+",
    "actuators": "lag_s",
}
# Columns of the standard models that are read by nothing here. A value that would have mattered gets a warning.
UNMODELLED = {
    "transformers": "ratio",
    "generators": "R R_a D_0 D_1 S(1.0) S(1.2)",
    "avr": "E_1 S_e1 E_2 S_e2 rc_rfd",
    "gov": "g_min g_max G_min G_max V_elm D_turb backlash",
}
ALIASES = {"gen": "generators", "trafos": "transformers"}
SCALARS = ("base_mva", "f", "slack_bus")
REMARKS = ("name", "description", "comment", "source")
LABELS = {*REMARKS, "area", "zone", "v_0", "x_l"}  # in any case; X_l matters only with saturation
BUS_COLUMNS = ("bus", "from_bus", "to_bus")
TEXT_COLUMNS = {"name", "gen", "unit", "model", *BUS_COLUMNS}


def rows(table: Table) -> list[Row]:
    return [dict(zip(table[0], row, strict=True)) for row in table[1:]]


def suggestion(word: str, known: Iterable[str]) -> str:
    by_lower = {name.lower(): name for name in known}
    close = difflib.get_close_matches(word.lower(), by_lower, n=1)
    return f"; did you mean {by_lower[close[0]]!r}?" if close else ""


def read_model(path: Path) -> Any:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_FILE_MB * 2**20 + 1)
    except OSError as error:
        raise BadInput(f"cannot be read: {error.strerror}") from None
    if len(content) > MAX_FILE_MB * 2**20:
        raise BadInput(f"is over the limit of {MAX_FILE_MB} MB for a grid model")
    try:
        return json.loads(content, object_pairs_hook=_without_repeats)  # from bytes, json finds the UTF and any BOM
    except json.JSONDecodeError as error:
        raise BadInput(f"is not valid JSON: {error.msg} at line {error.lineno}, column {error.colno}") from None
    except UnicodeDecodeError:
        raise BadInput("is not JSON text in UTF-8, UTF-16 or UTF-32") from None
    except RecursionError:
        raise BadInput("is nested too deeply to be a TOPS model") from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    require_unique((key for key, _ in pairs), "key")
    return dict(pairs)


def typed_model(raw: Any) -> Model:
    """A copy that TOPS will read as it is meant: names as text, numbers as floats, no empty tables."""
    if not isinstance(raw, dict):
        raise BadInput("is not a TOPS model: expected a JSON object with base_mva, f, buses and generators")
    require_unique((ALIASES.get(key, key) for key in map(str, raw)), "key")
    raw = {ALIASES.get(key, key): value for key, value in raw.items() if key not in REMARKS}
    known = [*SCALARS, *NETWORK, *DEVICES]
    for key in raw:
        if key not in known:
            raise BadInput(f"unknown key {key!r}{suggestion(key, known) or '; known are ' + ', '.join(known)}")
    model: Model = {key: _number(raw.get(key), key, positive=True) for key in ("base_mva", "f")}
    if model["f"] not in (50, 60):
        raise BadInput(f"f is {model['f']:g}, but C37.118 knows only 50 and 60 Hz")
    for key, columns in NETWORK.items():
        if table := _table(raw.get(key, []), key, columns):
            model[key] = table
    for key in DEVICES:
        if tables := _devices(raw.get(key, {}), key):
            model[key] = tables
    if raw.get("slack_bus") is not None:
        model["slack_bus"] = _text(raw["slack_bus"], "slack_bus")
    _drop_idle(model, "loads", ("P", "Q"))
    _drop_idle(model, "shunts", ("Q",))
    return model


def _devices(raw: Any, key: str) -> dict[str, Table]:
    kinds = DEVICES[key]
    if not isinstance(raw, dict):
        raise BadInput(f'{key} must be an object of tables, such as {{"{next(iter(kinds))}": [...]}}')
    for kind in raw:
        if kind not in kinds:
            raise BadInput(f"{key}: model {kind!r} is not supported; those that are: {', '.join(kinds)}")
    tables = {kind: _table(table, f"{key}.{kind}", kinds[kind]) for kind, table in raw.items()}
    return {kind: table for kind, table in tables.items() if table}


def _table(raw: Any, key: str, columns: str) -> Table:
    if not isinstance(raw, list) or not all(isinstance(row, list) for row in raw):
        raise BadInput(f"{key} must be a list of rows, the first with the names of the columns")
    if len(raw) < 2:
        return []
    header = [_text(name, f"{key}: a column's name") for name in raw[0]]
    require_unique(header, f"{key}: column")
    group = key.partition(".")[0]
    for name in columns.replace("+", "").split():
        if name not in header:
            raise BadInput(f"{key} has no column {name!r}")
    positive = {name.rstrip("+"): name.endswith("+") for name in f"{columns} {OPTIONAL.get(group, '')}".split()}
    kept, unmodelled = [name for name in header if name in positive], UNMODELLED.get(group, "").split()
    for name in header:
        if name not in (*kept, *unmodelled) and name.lower() not in LABELS and key != "buses":
            raise BadInput(f"{key}: unknown column {name!r}{suggestion(name, positive) or '; remove it'}")
    table: Table = [kept]
    for number, row in enumerate(raw[1:], start=1):
        if len(row) != len(header):
            raise BadInput(f"{key}, row {number}: {len(row)} values for {len(header)} columns")
        cells = dict(zip(header, row, strict=True))
        place = f"{key}, row {number} ({cells['name']!r:.40})"
        table.append([_cell(cells[name], name, place, positive[name]) for name in kept])
    for k, name in enumerate(header):
        if name in unmodelled and any(row[k] not in (0, None, int(name == "ratio")) for row in raw[1:]):
            logging.getLogger(__name__).warning(
                "%s: column %r is not modelled, so its values have no effect", key, name
            )
    return table


def _cell(value: Any, column: str, place: str, positive: bool) -> str | float:
    if column in TEXT_COLUMNS:
        return _text(value, f"{place}: {column}")
    if column.startswith("ratio_") and (value is None or value != value):
        return 1.0  # TOPS takes NaN for a transformer with no tap
    return _number(value, f"{place}: {column}", positive)


def _text(value: Any, place: str) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int) or not str(value).isprintable() or value == "":
        raise BadInput(f"{place} must be printable text, not {value!r:.40}")
    return str(value)


def _number(value: Any, place: str, positive: bool) -> float:
    if value is None:
        raise BadInput(f"{place} is missing")
    if isinstance(value, bool) or not isinstance(value, int | float) or abs(value) > 1e15 or math.isnan(value):
        raise BadInput(f"{place} must be a finite number, not {value!r:.40}")
    if positive and value <= 0:
        raise BadInput(f"{place} must be above zero, not {value:g}")
    return float(value)


def require_unique(names: Iterable[str], what: str) -> None:
    seen = set()
    for name in names:
        if name in seen:
            raise BadInput(f"{what} {name!r} appears twice")
        seen.add(name)


def _drop_idle(model: Model, key: str, columns: tuple[str, ...]) -> None:
    """TOPS divides by a load's power, so one of zero would fill the network with NaN."""
    if key in model:
        header, *body = model.pop(key)
        if busy := [row for row in body if any(row[header.index(column)] for column in columns)]:
            model[key] = [header, *busy]
