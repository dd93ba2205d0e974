"""Reads and checks a TOPS model. TOPS itself skips what it does not know and turns the rest into NaN."""

import difflib
import json
import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from wadc.support.errors import BadInput

Model = dict[str, Any]
Table = list[list[Any]]
Row = dict[str, Any]

MAX_FILE_MB = 20
MAX_BUSES = 1000  # TOPS solves the power flow with a dense numerical Jacobian
MAX_MACHINES = 200

# Table -> the columns that it needs. A "+" marks one that must be above zero.
NETWORK = {
    "buses": "name V_n+",
    "lines": "name from_bus to_bus R X B",
    "transformers": "name from_bus to_bus R X",
    "loads": "name bus P Q",
    "shunts": "name bus Q",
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
}
ALIASES = {"gen": "generators", "trafos": "transformers"}
SCALARS = ("base_mva", "f", "slack_bus")
REMARKS = ("name", "description", "comment", "source")
BUS_COLUMNS = ("bus", "from_bus", "to_bus")
TEXT_COLUMNS = {"name", "gen", "unit", "model", *BUS_COLUMNS}
OPTIONAL_NUMBERS = {"length", "S_n", "V_n", "V_n_from", "V_n_to", "N_par", "PF_n", "ratio_from", "ratio_to"}
LINE_UNITS = ("p.u.", "pu", "pu/km", "PF", "pf", "PowerFactory", "powerfactory", "Ohm", "ohm")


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
    _require_unique((key for key, _ in pairs), "key")
    return dict(pairs)


def checked_model(raw: Any) -> Model:
    """A copy that TOPS will read as it is meant: names as text, numbers as floats, no empty tables."""
    if not isinstance(raw, dict):
        raise BadInput("is not a TOPS model: expected a JSON object with base_mva, f, buses and generators")
    _require_unique((ALIASES.get(key, key) for key in map(str, raw)), "key")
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
    _check_size(model)
    _check_references(model)
    _check_branches(model)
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
    _require_unique(header, f"{key}: column")
    needed = {name.rstrip("+"): name.endswith("+") for name in columns.split()}
    for name in needed:
        if name not in header:
            raise BadInput(f"{key} has no column {name!r}")
    kept = [name for name in header if name in needed or name in OPTIONAL_NUMBERS or name in TEXT_COLUMNS]
    table: Table = [kept]
    for number, row in enumerate(raw[1:], start=1):
        if len(row) != len(header):
            raise BadInput(f"{key}, row {number}: {len(row)} values for {len(header)} columns")
        cells = dict(zip(header, row, strict=True))
        place = f"{key}, row {number} ({cells['name']!r:.40})"
        table.append([_cell(cells[name], name, place, needed.get(name, False)) for name in kept])
    return table


def _cell(value: Any, column: str, place: str, positive: bool) -> str | float:
    if column in TEXT_COLUMNS:
        return _text(value, f"{place}: {column}")
    if column.startswith("ratio_") and (value is None or value != value):
        return 1.0  # TOPS takes NaN for a transformer with no tap
    return _number(value, f"{place}: {column}", positive or column in ("N_par", "PF_n"))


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


def _require_unique(names: Iterable[str], what: str) -> None:
    seen = set()
    for name in names:
        if name in seen:
            raise BadInput(f"{what} {name!r} appears twice")
        seen.add(name)


def _check_size(model: Model) -> None:
    for key, table, limit in (
        ("buses", model.get("buses", []), MAX_BUSES),
        ("generators", model.get("generators", {}).get("GEN", []), MAX_MACHINES),
    ):
        if not 2 <= len(table) - 1 <= limit:
            raise BadInput(f"has {max(len(table) - 1, 0)} {key}; the emulator takes from 2 to {limit}")


def _every_row(model: Model) -> Iterator[tuple[str, Row]]:
    for key in (*NETWORK, *DEVICES):
        entry = model.get(key, {})
        for table in entry.values() if isinstance(entry, dict) else [entry]:
            for row in rows(table):
                yield key, row


def _check_references(model: Model) -> None:
    machines = rows(model["generators"]["GEN"])
    buses, machine_names = {row["name"] for row in rows(model["buses"])}, {row["name"] for row in machines}
    for key in ("buses", "lines", "generators"):
        _require_unique((row["name"] for table, row in _every_row(model) if table == key), f"{key}: name")
    for key, row in _every_row(model):
        for column in BUS_COLUMNS:
            if column in row and row[column] not in buses:
                raise BadInput(f"{key}, {row['name']!r}: {column} {row[column]!r} is not in buses")
        if "gen" in row and row["gen"] not in machine_names:
            raise BadInput(f"{key}, {row['name']!r}: gen {row['gen']!r} is not in generators")
        if key in ("loads", "shunts") and row.get("model", "Z") != "Z":
            raise BadInput(f"{key}, {row['name']!r}: model {row['model']!r} is not supported; TOPS has only 'Z'")
        if min(row.get("S_n", 0), row.get("V_n", 0)) < 0:
            raise BadInput(f"{key}, {row['name']!r}: S_n and V_n cannot be negative")
    for key in ("avr", "gov", "pss"):
        _require_unique((row["gen"] for table, row in _every_row(model) if table == key), f"{key}: gen")
    if model.get("slack_bus", machines[0]["bus"]) not in {row["bus"] for row in machines}:
        raise BadInput(f"slack_bus {model['slack_bus']!r} is not the bus of a generator")


def _check_branches(model: Model) -> None:
    for key, row in _every_row(model):
        if "from_bus" in row and (row["R"] == row["X"] == 0 or row.get("length", 1) <= 0):
            raise BadInput(f"{key}, {row['name']!r}: the impedance is zero")
        if key == "lines" and row.get("unit", "pu") not in LINE_UNITS:
            raise BadInput(f"lines, {row['name']!r}: unit {row['unit']!r} is none of {', '.join(LINE_UNITS)}")
    if apart := buses_cut_off(model):
        raise BadInput(f"the network is in pieces: nothing joins bus {apart[0]!r} to the first bus")


def buses_cut_off(model: Model, lines_out: Iterable[str] = ()) -> list[str]:
    """The buses that have no path to the first bus."""
    out = set(lines_out)
    neighbours: dict[str, list[str]] = {row["name"]: [] for row in rows(model["buses"])}
    for key, row in _every_row(model):
        if "from_bus" in row and not (key == "lines" and row["name"] in out):
            neighbours[row["from_bus"]].append(row["to_bus"])
            neighbours[row["to_bus"]].append(row["from_bus"])
    frontier = [next(iter(neighbours))]
    while frontier:
        frontier.extend(neighbours.pop(frontier.pop(), []))
    return list(neighbours)


def _drop_idle(model: Model, key: str, columns: tuple[str, ...]) -> None:
    """TOPS divides by a load's power, so one of zero would fill the network with NaN."""
    if key in model:
        header, *body = model.pop(key)
        if busy := [row for row in body if any(row[header.index(column)] for column in columns)]:
            model[key] = [header, *busy]
