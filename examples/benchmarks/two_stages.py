"""The time of ``solpath.solve`` on two stages, beside the extensive form of 50 rows on HiGHS."""

import argparse
import time
import warnings

import numpy as np
import pyomo.environ as pyo
from two_stage_models import TwoStages, chain, facilities, servers

import pyomo_solpath as solpath

MODELS = {
    "facilities_5_10": facilities(5, 10),
    "facilities_10_30": facilities(10, 30),
    "facilities_20_60": facilities(20, 60),
    "chain_30": chain(30),
    "servers": servers(),
}


def on_new_rows(model: TwoStages, solved: pyo.ConcreteModel) -> str:
    """The mean cost where the first stage can serve, and how often it cannot."""
    m = model.with_recourse(model.draw(np.random.default_rng(1), 2000), probability=0.5)
    for variable in m.component_objects(pyo.Var, descend_into=False):
        variable.set_values(solved.component(variable.name).extract_values(), skip_validation=True)
    result = solpath.check(m, progress=False)
    return f"{result.objective:,.0f} at {result.constraints['later'].estimate:.1%}"


def compare(name: str, n_rows: int) -> None:
    model, is_weighted = MODELS[name], name == "servers"
    rows = model.draw(np.random.default_rng(0), 50 if is_weighted else n_rows)
    ours = model.with_recourse(rows, probability=1 if is_weighted else 0.95)
    whole, times = model.extensive_form(rows[:50]), [time.perf_counter()]
    result = solpath.solve(ours, weights=np.full(50, 0.02) if is_weighted else None, progress=False)
    times.append(time.perf_counter())
    pyo.SolverFactory("highs").solve(whole)
    seconds = np.diff([*times, time.perf_counter()])
    costs = [f"{cost:.2f}" for cost in (result.objective, pyo.value(whole.cost))]
    costs = costs if is_weighted else [on_new_rows(model, m) for m in (ours, whole)]
    print(
        f"| {name} | {seconds[0]:.1f} s | {costs[0]} | {seconds[1]:.1f} s | {costs[1]} |",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1000)
    parser.add_argument("--only", nargs="+", choices=MODELS, default=MODELS)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    print("| Model | Certified in | Cost and risk | Extensive form | Its cost and risk |")
    print("|---|--:|--:|--:|--:|")
    for name in arguments.only:
        compare(name, arguments.rows)


if __name__ == "__main__":
    main()
