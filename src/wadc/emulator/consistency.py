"""Checks that a model's tables agree with each other, and that TOPS will read them as they are meant."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

from wadc.emulator.tables import BUS_COLUMNS, DEVICES, NETWORK, Model, Row, require_unique, rows, typed_model
from wadc.support.errors import BadInput

MAX_BUSES = 1000  # TOPS solves the power flow with a dense numerical Jacobian
MAX_MACHINES = 200
MAX_EQUIPMENT = 200  # PMUs, and as many actuators
STATION_BYTES = 16  # of a name in C37.118's CFG-2
LINE_UNITS = ("p.u.", "pu", "pu/km", "PF", "pf", "PowerFactory", "powerfactory", "Ohm", "ohm")
BRANCHES = ("lines", "transformers")


def checked_model(raw: Any) -> Model:
    model = typed_model(raw)
    _check_size(model)
    _check_references(model)
    _check_branches(model)
    _check_machines(model)
    _check_equipment(model)
    _settle_bases(model)
    return model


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
    for key in ("buses", "lines", "generators", "pmus", "actuators"):
        require_unique((row["name"] for table, row in _every_row(model) if table == key), f"{key}: name")
    for key, row in _every_row(model):
        for column in BUS_COLUMNS:
            if column in row and row[column] not in buses:
                raise BadInput(f"{key}, {row['name']!r}: {column} {row[column]!r} is not in buses")
        if "gen" in row and row["gen"] not in machine_names:
            raise BadInput(f"{key}, {row['name']!r}: gen {row['gen']!r} is not in generators")
        if key in ("loads", "shunts") and row.get("model", "Z") != "Z":
            raise BadInput(f"{key}, {row['name']!r}: model {row['model']!r} is not supported; TOPS has only 'Z'")
        if any(row.get(column, 0) < 0 for column in ("S_n", "V_n", "V_n_from", "V_n_to")):
            raise BadInput(f"{key}, {row['name']!r}: S_n and V_n cannot be negative")
    for key in ("avr", "gov", "pss"):
        require_unique((row["gen"] for table, row in _every_row(model) if table == key), f"{key}: gen")
    if model.get("slack_bus", machines[0]["bus"]) not in {row["bus"] for row in machines}:
        raise BadInput(f"slack_bus {model['slack_bus']!r} is not the bus of a generator")


def _check_branches(model: Model) -> None:
    for key, row in _every_row(model):
        if "from_bus" in row and row["from_bus"] == row["to_bus"]:
            raise BadInput(f"{key}, {row['name']!r}: both ends are at bus {row['to_bus']!r}")
        if key in BRANCHES and (row["R"] == row["X"] == 0 or row.get("length", 1) <= 0):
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
        if key in BRANCHES and not (key == "lines" and row["name"] in out):
            neighbours[row["from_bus"]].append(row["to_bus"])
            neighbours[row["to_bus"]].append(row["from_bus"])
    frontier = [next(iter(neighbours))]
    while frontier:
        frontier.extend(neighbours.pop(frontier.pop(), []))
    return list(neighbours)


def _check_machines(model: Model) -> None:
    held_pu: dict[str, float] = {}
    for row in rows(model["generators"]["GEN"]):
        place = f"generators, {row['name']!r}"
        if not math.isclose(row["X_d_st"], row["X_q_st"], rel_tol=1e-6):
            raise BadInput(
                f"{place}: X_d_st is {row['X_d_st']:g} and X_q_st is {row['X_q_st']:g}, but TOPS's machine has one "
                "subtransient reactance; give both the same value, such as their mean"
            )
        if held_pu.setdefault(row["bus"], row["V"]) != row["V"]:
            raise BadInput(f"{place}: V differs from that of another generator at bus {row['bus']!r}")
    regulated = {row["gen"] for key, row in _every_row(model) if key == "avr"}
    for key, row in _every_row(model):
        if key in ("pss", "actuators") and "gen" in row and row["gen"] not in regulated:
            raise BadInput(f"{key}, {row['name']!r}: gen {row['gen']!r} has no avr for it to act through")


def _check_equipment(model: Model) -> None:
    pmus, actuators = ([row for table, row in _every_row(model) if table == key] for key in ("pmus", "actuators"))
    if len(pmus) == 1 or max(len(pmus), len(actuators)) > MAX_EQUIPMENT:
        raise BadInput(f"the emulator takes from 2 to {MAX_EQUIPMENT} pmus, and up to {MAX_EQUIPMENT} actuators")
    for row in pmus:
        if len(row["name"].encode()) > STATION_BYTES or row["name"] != row["name"].strip():
            raise BadInput(f"pmus, {row['name']!r}: a name has up to {STATION_BYTES} bytes, and no space at its ends")
    for row in actuators:
        if not 0 <= row.get("lag_s", 0) <= 10:
            raise BadInput(f"actuators, {row['name']!r}: lag_s must be from 0 to 10")


def _settle_bases(model: Model) -> None:
    """Writes out the per-unit bases that a row leaves open, and refuses the ratings that TOPS would pass over."""
    bus_kv = {row["name"]: row["V_n"] for row in rows(model["buses"])}
    for row in rows(model.get("shunts", [])):
        if not math.isclose(row.get("V_n") or bus_kv[row["bus"]], bus_kv[row["bus"]]):
            raise BadInput(f"shunts, {row['name']!r}: TOPS needs its V_n to be that of its bus, or 0")
    for key in BRANCHES:
        branches = rows(model.get(key, []))
        for row in branches:
            from_kv, to_kv = bus_kv[row["from_bus"]], bus_kv[row["to_bus"]]
            row["S_n"] = row.get("S_n") or model["base_mva"]
            if key == "lines":  # TOPS uses a line's own base only if it has both parts
                row["V_n"] = row.get("V_n") or from_kv
            elif not math.isclose(
                (row.get("V_n_from") or from_kv) / from_kv, (row.get("V_n_to") or to_kv) / to_kv, rel_tol=1e-4
            ):
                raise BadInput(
                    f"transformers, {row['name']!r}: V_n_from and V_n_to are not in the ratio of its buses' V_n; "
                    "TOPS takes a tap only from ratio_from and ratio_to"
                )
        if branches:
            model[key] = [list(branches[0]), *(list(row.values()) for row in branches)]
