"""The same study on several solvers: they certify the same solutions."""

import argparse
import importlib.util

import numpy as np
import pyomo.environ as pyo

import pyomo_solpath as solpath

NEEDS = {
    "highspy": "highspy",
    "clarabel": "clarabel",
    "highs": "highspy",
    "scip_direct": "pyscipopt",
    "pounce": "pyomo_pounce",
}


def build(data: np.ndarray) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), bounds=(0, 1))
    m.xi = solpath.UncertainParam(range(4), data=data)
    m.fits = solpath.ChanceConstraint(expr=sum(m.xi[j] * m.x[j] for j in m.x) <= 2, probability=0.9)
    m.gain = pyo.Objective(expr=sum((4 + j) * m.x[j] for j in m.x), sense=pyo.maximize)
    return m


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=30)
    solvers = [name for name, package in NEEDS.items() if importlib.util.find_spec(package)]
    mesh = np.linspace(0.7, 1, 11)
    study = solpath.study(
        build,
        {name: solpath.Procedure("cvar", mesh=mesh, solver=name) for name in solvers},
        sampler=lambda rng, n: rng.gamma(4, 0.25, (n, 4)),
        n_rows=300,
        replications=parser.parse_args().replications,
    )
    print(study)
    objectives = np.array([r.objective for r in study.records], float).reshape(-1, len(solvers))
    agree = np.allclose(objectives, objectives[:, :1], atol=1e-5, equal_nan=True)
    gap = np.nanmax(np.ptp(objectives, axis=1))
    print(f"\nThe solvers {'agree' if agree else 'DISAGREE'}: the largest gap is {gap:.1e}.")
