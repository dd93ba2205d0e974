"""A grid's differential equations: TOPS's machines and controls, on a network that can be switched."""

import contextlib
import copy
import io
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from tops.dynamic import PowerSystemModel

from wadc.emulator.tables import Model
from wadc.support.errors import BadInput

FAULT_ADMITTANCE_PU = -1e5j
AT_REST = 1e-7  # the largest state derivative that counts as none


@dataclass(frozen=True)
class Topology:
    """How the network differs from the model's, by the names in its tables."""

    lines_out: frozenset[str] = frozenset()
    faulted_buses: frozenset[str] = frozenset()
    load_tripped: tuple[tuple[str, float], ...] = ()  # (bus, the share of its load that went), in order


class Dynamics:
    """dx/dt = f(x, shaft power, loads), with the network solved inside. Speeds in x are per unit."""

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
        # TOPS divides mechanical power by speed, which acts as that much more damping.
        self.damping_pu = data["D"] * data["PF_n"] + machines.p_e(self.start, system.v_0)

        self._buses = [str(name) for name in system.buses["name"]]
        has_loads = "loads" in model
        self._load_bus = system.loads["Load"].bus_idx["terminal"] if has_loads else np.zeros(0, int)
        self._full_load_pu = system.loads["Load"].y_load if has_loads else np.zeros(0, complex)
        self.load_mva = abs(self._full_load_pu * system.v_0[self._load_bus] ** 2) * system.s_n
        self.load_count = len(self._load_bus)
        self._switch(Topology())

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
        self.topology = topology

    def _voltages(self, state: np.ndarray, load_change: np.ndarray) -> np.ndarray:
        voltages = unchanged = self._from_machines @ self._machines.current_injections(state, None)[1]
        for _ in range(2):  # loads change by a few percent at most, so this is right to their third power
            voltages = unchanged - self._from_loads @ (self._load_pu * load_change * voltages[self._load_bus])
        return voltages

    def derivative(self, state: np.ndarray, shaft_mw: np.ndarray | float, load_change: np.ndarray) -> np.ndarray:
        """`shaft_mw` adds to each machine's mechanical power; `load_change` is each load's, as a fraction of it."""
        change = self._system.state_derivatives(0.0, state, self._voltages(state, load_change))
        change[self.speed_index] += shaft_mw / (2 * self.stored_mws)
        return change

    def terminals(self, state: np.ndarray, load_change: np.ndarray) -> np.ndarray:
        """Row 0: volts, line to neutral. Row 1: amperes out of each machine."""
        voltages = self._voltages(state, load_change)
        volts = self._machines.v_t(state, voltages) * self.rated_kv * 1e3 / np.sqrt(3)
        amperes = self._machines.i(state, voltages) * self.rating_mva * 1e3 / (np.sqrt(3) * self.rated_kv)
        return np.array([volts, amperes])

    def state_matrix(self, state: np.ndarray) -> np.ndarray:
        steady = np.zeros(self.load_count)
        return jacobian(lambda x: self.derivative(x, 0.0, steady), state)

    def equilibrium(self) -> np.ndarray:
        """The steady state on this network. After an event the machines share a speed that is off nominal."""
        steady, state = np.zeros(self.load_count), self.start.copy()

        def drift(x: np.ndarray) -> np.ndarray:
            change = self.derivative(x, 0.0, steady)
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
        system = PowerSystemModel(copy.deepcopy(model))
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
