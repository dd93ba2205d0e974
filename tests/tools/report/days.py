"""An archive of two days, in which every figure is known."""

import math

import pyarrow as pa

from wadc.gateway.archive.store import Store
from wadc.gateway.archive.tables import ACTUATORS, GATEWAY, MODES, SOURCES
from wadc.site.archive import Archive

DAY_S, HOUR_S = 1_768_435_200, 3600  # 2026-01-15
HOSTILE = "<b>=pdc\x1b"
# From this hour on. None: the gateway is down.
STATES = {
    0: ("disarmed", ""),
    2: ("probing", ""),
    3: ("disarmed", ""),
    6: ("active", ""),
    10: ("paused", "stale"),
    11: ("paused", "late"),
    12: ("active", ""),
    18: ("tripped", "growth"),
    20: None,
    23: ("tripped", "latched"),
    25: ("active", ""),
    30: ("paused", "stale"),
    31: ("active", ""),
}


def write_days(folder, step_s=600):
    rows = {GATEWAY: [], MODES: [], SOURCES: [], ACTUATORS: []}
    for time_s in range(DAY_S, DAY_S + 48 * HOUR_S, step_s):
        hour = (time_s - DAY_S) // HOUR_S
        if not (doing := STATES[max(start for start in STATES if start <= hour)]):
            continue
        row, closed = {"time": time_s * 10**6, "seconds": step_s}, doing[0] == "active"
        rows[GATEWAY].append(
            row | {"mode": "control", "state": doing[0], "cause": doing[1], "fresh": doing[1] != "stale"}
        )
        mode = row | {"kind": "natural", "valid": True, "damping_low_pct": 1.0, "damping_high_pct": 3.0}
        rows[MODES] += [
            mode
            | {"id": "0.57Hz" if hour < 20 else "0.56Hz", "frequency_hz": 0.57, "damping_pct": 2.0}
            | {"closed_loop_damping_pct": 16.0 if closed else math.nan, "now_pct": 16.0 if closed else 2.0}
            | {"level": "good" if closed else "alarm"},
            mode | {"id": "0.58Hz", "frequency_hz": 0.58, "damping_pct": 20.0, "now_pct": 20.0, "level": "good"},
            mode | {"id": "forced", "kind": "forced", "frequency_hz": 1.1, "damping_pct": 0.0, "now_pct": 0.0},
        ]
        if hour == 17:  # a pole of the loop's own, before the trip
            unsure = {"id": "0.9Hz", "frequency_hz": 0.9, "valid": False, "now_pct": -1.0, "level": "alarm"}
            rows[MODES].append(mode | unsure)
        frames = {"due": 30 * step_s, "received": 27 * step_s, "good": 24 * step_s, "delay_s": 0.04, "max_delay_s": 0.3}
        rows[SOURCES] += [
            row | {"source": HOSTILE} | frames,
            row | {"source": "late"} | (frames if hour >= 33 else {"received": 0, "good": 0}),
        ]
        mean_mw, peak_mw = {"active": (0.5, 7.0), "probing": (3.0, 9.0)}.get(doing[0], (0.0, 0.0))
        work = dict.fromkeys(("setpoint_up", "setpoint_down", "readback_up", "readback_down"), mean_mw * step_s)
        rows[ACTUATORS] += [
            row | work | {"actuator": name, "unit": unit, "written": True, "peak": peak_mw}
            for name, unit in (("BATTERY", "MW"), ("STATCOM", "Mvar"))
        ]
    store = Store(Archive(dir=folder))
    store.add({table: pa.Table.from_pylist(each, table.schema) for table, each in rows.items()})
    store.close()
