"""Makes the linear models that `wadc study` takes from PSS/E raw and dyr files, with ANDES.

ANDES is under the GPL and is no part of wadc. Install it yourself, in an environment of its own: this script needs
nothing of wadc's. It was tried with ANDES 2.0. docs/planning.md goes through an example.

Each actuator injects active or reactive power at a bus, and each PMU reports a bus's angle. Loads have constant
impedance, as in ANDES's own simulations. An outage gets its own power flow, with the same dispatch.
"""

import argparse
import sys
from pathlib import Path

import andes
import numpy as np
from scipy import io, sparse
from scipy.sparse.linalg import splu


def initialised(raw: Path, dyr: Path, outage: str | None) -> andes.System:
    """At its operating point, with the Jacobians of its differential and algebraic equations."""
    system = andes.load(str(raw), addfile=str(dyr), setup=False, no_output=True, default_config=True)
    if system is None:
        sys.exit(f"ANDES cannot read {raw} with {dyr}")
    if outage:
        lines = system.Line
        ends = [{str(first), str(second)} for first, second in zip(lines.bus1.v, lines.bus2.v, strict=True)]
        found = [k for k, buses in enumerate(ends) if buses == set(outage.split("-")) and lines.u.v[k]]
        if not found:
            sys.exit(f"no line in service joins the buses {outage}")
        lines.u.v[found[0]] = 0
    system.setup()
    if not system.PFlow.run() or system.Bus.n_islanded_buses or len(system.Bus.island_sets) > 1:
        sys.exit(f"{outage or raw}: the power flow has no solution, or the network is in pieces")
    system.TDS.init()
    if not system.TDS.test_ok:
        sys.exit(f"{outage or raw}: the dynamic models do not start at rest")
    system.j_update(system.exist.pflow_tds)
    return system


def bus_number(system: andes.System, bus: str) -> int:
    buses = [str(each) for each in system.Bus.idx.v]
    if bus not in buses:
        sys.exit(f"there is no bus {bus}")
    return buses.index(bus)


def linear_model(system: andes.System, actuators: list[list[str]], pmus: list[str]) -> dict:
    """From T·x′ = f(x, y) and 0 = g(x, y) − injections, with all that has no time constant eliminated."""
    dae = system.dae
    jacobian = sparse.bmat([[as_scipy(dae.fx), as_scipy(dae.fy)], [as_scipy(dae.gx), as_scipy(dae.gy)]]).tocsr()
    constants = np.concatenate([dae.Tf, np.zeros(dae.m)])

    # A bus's two equations add up the active and the reactive power that leaves it, in per unit.
    inputs, units = np.zeros((len(constants), len(actuators))), []
    for column, (_, unit, buses, _) in enumerate(actuators):
        equations = {"MW": system.Bus.a.a, "Mvar": system.Bus.v.a}.get(unit)
        if equations is None:
            sys.exit(f"an actuator's unit is MW or Mvar, and not {unit}")
        *sending, receiving = (dae.n + equations[bus_number(system, bus)] for bus in buses.split("-"))
        inputs[receiving, column], inputs[sending, column] = -1 / system.config.mva, 1 / system.config.mva
        units.append(unit)

    states, rest = np.flatnonzero(constants), np.flatnonzero(constants == 0)
    given = np.hstack([jacobian[:, states].toarray(), inputs])
    variables = np.zeros_like(given)  # each of them, by the states and the inputs
    variables[states, range(len(states))] = 1
    variables[rest] = -splu(jacobian[rest][:, rest].tocsc()).solve(given[rest])
    rates = (given[states] + jacobian[states][:, rest] @ variables[rest]) / constants[states, None]
    angles = variables[[dae.n + system.Bus.a.a[bus_number(system, bus)] for bus in pmus]]
    (a, b), (c, d) = (np.hsplit(each, [len(states)]) for each in (rates, angles))
    return {"Version": 1, "A": a, "B": b, "C": c, "D": d} | {
        "InputName": np.array([name for name, *_ in actuators], object),
        "InputUnit": np.array(units, object),
        "InputLimit": [float(limit) for *_, limit in actuators],
        "OutputName": np.array([f"BUS-{bus}" for bus in pmus], object),
        "OutputUnit": np.array(["rad"] * len(pmus), object),
    }


def as_scipy(matrix) -> sparse.coo_matrix:
    values, rows, columns = (np.array(each).ravel() for each in (matrix.V, matrix.I, matrix.J))
    return sparse.coo_matrix((values, (rows, columns)), shape=matrix.size)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("raw", type=Path)
    parser.add_argument("dyr", type=Path)
    parser.add_argument("--pmu", nargs="+", required=True, metavar="BUS", help="where PMUs are, or could be")
    parser.add_argument(
        "--actuator",
        nargs=4,
        action="append",
        required=True,
        metavar=("NAME", "MW|Mvar", "BUS", "LIMIT"),
        help="a candidate; for a DC link, BUS is FROM-TO. Repeatable",
    )
    parser.add_argument("--outage", nargs="+", default=[], metavar="FROM-TO", help="a case without each such line")
    parser.add_argument("--folder", type=Path, default=Path("cases"))
    options = parser.parse_args()

    andes.config_logger(stream_level=40, file=False)
    options.folder.mkdir(parents=True, exist_ok=True)
    for outage in [None, *options.outage]:
        model = linear_model(initialised(options.raw, options.dyr, outage), options.actuator, options.pmu)
        path = options.folder / (f"without-{outage}.mat" if outage else "intact.mat")
        io.savemat(path, model)
        print(f"wrote {path}: {len(model['A'])} states")


if __name__ == "__main__":
    main()
