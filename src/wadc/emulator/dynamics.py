"""A grid's differential equations: TOPS's machines and controls, on a network that can be switched."""

import contextlib
import copy
import io
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from tops.dynamic import PowerSystemModel

from wadc.emulator.equipment import placements
from wadc.emulator.tables import Model, rows
from wadc.support.errors import BadInput

FAULT_ADMITTANCE_PU = -1e5j
AT_REST = 1e-7  # the largest state derivative that counts as none
NEARLY_AT_REST = 1e-3  # at the start, where TOPS finds some controls' states by a search
FULL_POWER_PU = 0.7  # below this voltage a converter's current falls with it, as an impedance's does


@dataclass(frozen=True)
class Topology:
    """How the network differs from the model's, by the names in its tables."""

    lines_out: frozenset[str] = frozenset()
    faulted_buses: frozenset[str] = frozenset()
    load_tripped: tuple[tuple[str, float], ...] = ()  # (bus, the share of its load that went), in order


class Dynamics:
    """dx/dt = f(x, inputs), with the network solved inside. Speeds in x are per unit.

    The inputs are MW on each machine's shaft, each load's change as a fraction of it, and what each actuator delivers.
    """

    def __init__(self, model: Model) -> None:
        self._system = system = _solved(model)
        self._machines = machines = system.gen["GEN"]
        data = machines.par
        self.names = tuple(str(name) for name in data["name"])
        self.nominal_hz = float(system.f_n)
        self.rating_mva = data["S_n"] * data["N_par"]
        self.rated_kv, self.inertia_s, self.transient_reactance_pu = data["V_n"], data["H"], data["X_d_t"]
        self.stored_mws = self.inertia_s * self.rating_mva
        self.speed_index = machines.state_idx_global["speed"]
        self.angle_index = machines.state_idx_global["angle"]
        self.start = system.x_0.copy()
        self.scheduled_mw = machines.p_e(self.start, system.v_0) * self.rating_mva
        # TOPS divides mechanical power by speed, which acts as that much more damping.
        self.damping_pu = data["D"] * data["PF_n"] + machines.p_e(self.start, system.v_0)

        self._buses = [str(name) for name in system.buses["name"]]
        has_loads = "loads" in model
        self._load_bus = system.loads["Load"].bus_idx["terminal"] if has_loads else np.zeros(0, int)
        self._full_load_pu = system.loads["Load"].y_load if has_loads else np.zeros(0, complex)
        self.load_mva = abs(self._full_load_pu * system.v_0[self._load_bus] ** 2) * system.s_n
        self.load_count = len(self._load_bus)
        self._place_actuators(model)
        self._place_pmus(model)
        self._switch(Topology())
        self._check_start()

    def _place_actuators(self, model: Model) -> None:
        self.actuators = placements(model, dict(zip(self.names, self.stored_mws, strict=True)))
        count, first = len(self.actuators), len(self.names) + self.load_count
        self.shaft_inputs, self.load_inputs = slice(len(self.names)), slice(len(self.names), first)
        self.actuator_inputs, self.idle = slice(first, None), np.zeros(first + count)
        self._reference_pu = self._machines.par["V"].copy()
        self._to_shafts, self._to_references = np.zeros((2, len(self.names), count))
        mva = np.zeros((len(self._buses), count), complex)
        for k, each in enumerate(self.actuators):
            if each.kind in ("shaft", "exciter"):
                (self._to_shafts if each.kind == "shaft" else self._to_references)[self.names.index(each.at[0]), k] = 1
            else:
                injected = {"battery": [1], "statcom": [1j], "hvdc": [-1, 1]}[each.kind]
                mva[[self._buses.index(bus) for bus in each.at], k] = injected
        self._converter_bus = np.flatnonzero(mva.any(axis=1))
        self._to_converters = mva[self._converter_bus].conj() / self._system.s_n

    def _place_pmus(self, model: Model) -> None:
        """A PMU on a bus gives the current that leaves it by its first line, or else by its first transformer."""
        pmus, system = rows(model.get("pmus", [])), self._system
        self.is_field = bool(pmus)
        self.stations = tuple(row["name"] for row in pmus) or self.names
        self._pmu_bus = np.array([self._buses.index(row["bus"]) for row in pmus], int)
        self._pmu_lines: list[str | None] = []
        self._to_currents = np.zeros((len(pmus), len(self._buses)), complex)
        tables = [table for key in ("lines", "trafos") for table in getattr(system, key, {}).values()]
        for i, bus in enumerate(self._pmu_bus):
            table, k = next((t, k) for t in tables for k in np.flatnonzero((t.idx_from == bus) | (t.idx_to == bus)))
            to_current = table.v_to_i if table.idx_from[k] == bus else table.v_to_i_rev
            self._to_currents[i] = (sparse.csr_array(to_current)[[k]]).toarray()
            self._pmu_lines.append(
                str(table.par["name"][k]) if table in getattr(system, "lines", {}).values() else None
            )
        # The machine whose rotor each station's phasors follow most closely.
        coupling = abs(np.linalg.inv(system.y_bus_dyn)[np.ix_(self._pmu_bus, self._machines.bus_idx["terminal"])])
        strength = self.rating_mva / self._machines.par["X_d_st"]
        self.nearest_machine = (np.asarray(coupling) * strength).argmax(axis=1) if pmus else np.arange(len(self.names))

    def _check_start(self) -> None:
        """Whatever TOPS misreads, or a limit holds back, would otherwise settle at another operating point."""
        drift = np.nan_to_num(abs(self.derivative(self.start, self.idle)), nan=np.inf)
        if drift.max() > NEARLY_AT_REST:
            owner, state = self._system.state_desc[drift.argmax()]
            raise BadInput(
                f"{str(owner).partition('/')[0]!r} is not at rest at the power flow (its state {str(state)!r} moves): "
                "check its data, and that the limits of its governor and exciter allow its dispatch"
            )

    def switched(self, topology: Topology) -> "Dynamics":
        other = copy.copy(self)
        other._switch(topology)
        return other

    def _switch(self, topology: Topology) -> None:
        admittance = np.array(self._system.y_bus_dyn)
        for name in topology.lines_out:
            lines = self._system.lines["Line"]
            k = list(lines.par["name"]).index(name)
            ends = [lines.idx_from[k], lines.idx_to[k]]
            series, shunt = lines.admittance[k], lines.shunt[k] / 2
            admittance[np.ix_(ends, ends)] -= [[series + shunt, -series], [-series, series + shunt]]
        for bus in map(self._buses.index, topology.faulted_buses):
            admittance[bus, bus] += FAULT_ADMITTANCE_PU
        self._load_pu = self._full_load_pu.copy()
        for name, share in topology.load_tripped:
            self._load_pu[self._load_bus == self._buses.index(name)] *= 1 - share
        np.add.at(admittance, (self._load_bus, self._load_bus), self._load_pu - self._full_load_pu)
        impedance = np.linalg.inv(admittance)
        self._from_machines = impedance[:, self._machines.bus_idx["terminal"]].copy()
        self._from_loads = impedance[:, self._load_bus].copy()
        self._from_converters = impedance[:, self._converter_bus].copy()
        self._pmu_line_closed = np.array([line not in topology.lines_out for line in self._pmu_lines])
        self.topology = topology

    def _voltages(self, state: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        voltages = unchanged = self._from_machines @ self._machines.current_injections(state, None)[1]
        load_change_pu = self._load_pu * inputs[self.load_inputs]
        for _ in range(2):  # loads and converters move a voltage by a few percent, so this is right to its third power
            moved = unchanged - self._from_loads @ (load_change_pu * voltages[self._load_bus])
            if len(self._converter_bus):
                local = voltages[self._converter_bus]
                admittance = self._to_converters @ inputs[self.actuator_inputs] / abs(local).clip(FULL_POWER_PU) ** 2
                moved += self._from_converters @ (admittance * local)
            voltages = moved
        return voltages

    def derivative(self, state: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        delivered = inputs[self.actuator_inputs]
        self._machines.par["V"] = self._reference_pu + self._to_references @ delivered  # TOPS's exciters read it there
        change = self._system.state_derivatives(0.0, state, self._voltages(state, inputs))
        change[self.speed_index] += (inputs[self.shaft_inputs] + self._to_shafts @ delivered) / (2 * self.stored_mws)
        return change

    def phasors(self, state: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """At each station. Row 0: volts, line to neutral. Row 1: amperes out of its machine, or out of its bus."""
        voltages = self._voltages(state, inputs)
        if self.is_field:
            volts, amperes = voltages[self._pmu_bus], self._to_currents @ voltages * self._pmu_line_closed
            kv, mva = self._system.buses["V_n"][self._pmu_bus], self._system.s_n
        else:
            volts, amperes = self._machines.v_t(state, voltages), self._machines.i(state, voltages)
            kv, mva = self.rated_kv, self.rating_mva
        return np.array([volts * kv, amperes * mva / kv]) * 1e3 / np.sqrt(3)

    def equilibrium(self) -> np.ndarray:
        """The steady state on this network. After an event the machines share a speed that is off nominal."""
        state = self.start.copy()

        def drift(x: np.ndarray) -> np.ndarray:
            change = self.derivative(x, self.idle)
            change[self.angle_index] -= change[self.angle_index].mean()
            return change

        for _ in range(20):
            residual = drift(state)
            if not np.isfinite(residual).all():
                break
            if abs(residual).max() < AT_REST:
                return state
            step = np.linalg.lstsq(jacobian(drift, state), residual, rcond=1e-11)[0]
            state -= step / max(1.0, 2 * abs(step[self.angle_index]).max())
        raise BadInput("the machines find no steady state: the network cannot carry the power, or a control is stuck")


def jacobian(function: Callable[[np.ndarray], np.ndarray], point: np.ndarray, step: float = 1e-5) -> np.ndarray:
    """By central differences, with the variable along the last axis."""
    columns = [(function(point + nudge) - function(point - nudge)) / (2 * step) for nudge in step * np.eye(len(point))]
    return np.stack(columns, axis=-1) if columns else np.zeros((*function(point).shape, 0))


def _solved(model: Model) -> PowerSystemModel:
    # TOPS reports by printing, and goes on regardless.
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        system = PowerSystemModel(copy.deepcopy({key: model[key] for key in model if key not in ("pmus", "actuators")}))
        system.pf_max_it = 25
        with contextlib.suppress(np.linalg.LinAlgError):
            system.power_flow()
        if not system.power_flow_ready:
            raise BadInput("the power flow does not converge: check the loads, the dispatch and the impedances' units")
        try:
            system.init_dyn_sim()
        except (ValueError, KeyError, IndexError, TypeError) as error:
            raise BadInput(f"TOPS cannot initialise the machines and their controls: {error}") from None
    machines = system.gen["GEN"]
    for row, bus_kv in zip(machines.par, system.buses["V_n"][machines.bus_idx["terminal"]], strict=True):
        if not np.isclose(row["V_n"], bus_kv):
            raise BadInput(f"generators, {str(row['name'])!r}: TOPS needs its V_n to be that of its bus, or 0")
    return system
