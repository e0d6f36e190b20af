import subprocess
import sys

import pytest
from models import ROOT

EXAMPLES = {
    "portfolio.py": ["Certified", "conic, on clarabel", "Weights", "stationary series"],
    "backtest.py": ["| independent | 29 of 29", "| serial |"],
    "solar_storage.py": ["Certified", "kWh of storage", "exact guarantee"],
    "stock_levels.py": ["Certified", "asymptotic", "bread"],
    "production_planning.py": ["Certified", "mixed-integer linear", "batches"],
    "farmer.py": ["108,390", "170 of wheat, 80 of corn, 250 of beets", "Certified"],
    "inventory.py": ["Certified", "objective 37", "fresh years"],
    "day_ahead.py": ["Certified", "past errors", "of 30 days"],
    "dispatch.py": ["Certified", "of the error"],
    "power_flow.py": ["Certified", "with room to spare", "of the error"],
    "process_design.py": ["Certified", "locally optimal", "m3"],
    "reactor_cooler.py": ["Certified", "nonlinear", "m2"],
    "stirred_tank.py": ["Certified", "nonlinear", "litres"],
    "custom_family.py": ["Certified", "semideviation"],
    "step_by_step.py": ["Certified", "on highs)"],
    "compare_solvers.py --replications 2": ["The solvers agree", "pounce"],
    "paper/tables.py --replications 1 --workers 1": ["### fast, d = 50", "*-8.92*", "exact"],
    "benchmarks/dependence.py --replications 1 --models shortfall": ["AR(0.9)", "groups"],
    "benchmarks/histories.py --replications 1": ["resampled", "forecast"],
    "benchmarks/two_stages.py --only facilities_5_10": ["facilities_5_10"],
    "benchmarks/many_constraints.py --replications 1 --only grid": ["lulls"],
    "benchmarks/everyday.py --data-sets 1 --only design job_shop": ["job_shop", "0 of 1"],
    "benchmarks/conservatism.py --replications 1": ["50, 500 | correlated", "ellipsoid"],
}
QUICK = ("portfolio.py", "farmer.py", "custom_family.py")


def test_every_example_is_run():
    assert {path.name for path in (ROOT / "examples").glob("*.py")} <= {
        c.split()[0] for c in EXAMPLES
    }


@pytest.mark.parametrize(
    "command", [pytest.param(c, marks=[pytest.mark.long] * (c not in QUICK)) for c in EXAMPLES]
)
def test_example(command, tmp_path):
    script, *arguments = command.split()
    run = [sys.executable, str(ROOT / "examples" / script), *arguments]
    output = " ".join(subprocess.check_output(run, cwd=tmp_path, encoding="utf-8").split())
    assert all(phrase in output for phrase in EXAMPLES[command]), output
    assert "nan" not in output.lower().split()
