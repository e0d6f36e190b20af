"""What users expect of us because Pyomo, Python, Dask or their containers behave so."""

import concurrent.futures as futures
import os
import stat
import threading
import warnings

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
import xarray
from models import stock

import pyomo_solpath as solpath
from pyomo_solpath.studies.truth import Resampler

DEMAND = np.random.default_rng(0).gamma(9, 5, 300)
SMALL_STUDY = {"sampler": lambda rng, n: rng.normal(size=n), "n_rows": 80, "truth": 300}


@pytest.mark.parametrize("where", ["keyword", "options"])
def test_timelimit_is_for_the_whole_call(where):
    plug_in, limit = pyo.SolverFactory("solpath"), {"timelimit": 300}
    results = plug_in.solve(stock(DEMAND), **(limit if where == "keyword" else {"options": limit}))
    options = results.solpath.options
    assert options["time_limit"] == 300 and not options["solver_options"]


def test_the_plug_in_takes_options_in_each_of_pyomos_ways():
    plug_in = pyo.SolverFactory("solpath")
    plug_in.options.method = "box"
    plug_in.set_options('confidence=0.9 mesh="[4, 2.5]"')
    unused = {"keepfiles": False, "symbolic_solver_labels": True, "warmstart": True}
    result = plug_in.solve(stock(DEMAND), options_string="seed=7", **unused).solpath
    assert (result.method, result.confidence, result.path.mesh) == ("box", 0.9, [4, 2.5])
    assert result.options["seed"] == 7 and "seed" not in plug_in.options


def test_work_is_sent_for_workers_that_join_later():
    class Cluster(futures.Executor):
        """It has no worker until there is work, and runs nothing until six jobs wait."""

        def nthreads(self):
            return dict.fromkeys(range(2 if waiting else 0), 1)

        def submit(self, *call):
            waiting.append((futures.Future(), call))
            if len(waiting) == 6:
                for future, (function, *arguments) in waiting:
                    future.set_result(function(*arguments))
            return waiting[-1][0]

    waiting = []
    study = solpath.study(stock, **SMALL_STUDY, replications=6, executor=Cluster())
    assert len(study.records) == 6 and not study.failures


def test_threads_inside_a_serial_study_get_their_turn():
    def in_a_thread(m):
        with futures.ThreadPoolExecutor(1) as pool:
            return solpath.solve(m, "box", mesh=[4, 3], executor=pool)

    threads, procedures = threading.active_count(), {"threaded": in_a_thread}
    study = solpath.study(stock, procedures, **SMALL_STUDY, replications=1, executor="serial")
    assert study.records[0].certified and threading.active_count() <= threads + 1


def two_products(rows):
    m = pyo.ConcreteModel()
    m.demand = solpath.UncertainParam(["tea", "rice"], data=rows)
    m.stock = pyo.Var(["tea", "rice"])
    m.met = solpath.JointChanceConstraint(
        ["tea", "rice"], rule=lambda m, k: m.demand[k] <= m.stock[k], probability=0.8
    )
    m.cost = pyo.Objective(expr=sum(m.stock.values()))
    return m


@pytest.mark.parametrize(
    "form",
    [
        lambda frame: frame.stack(),
        lambda frame: frame.stack().swaplevel().sort_index(),
        lambda frame: xarray.DataArray(frame, dims=("day", "product")).T,
    ],
)
def test_a_study_draws_whole_rows_wherever_their_axis_is(form):
    data = form(pd.DataFrame({"rice": DEMAND + 1000, "tea": DEMAND}))
    drawn = Resampler(data, "auto", None, two_products)(np.random.default_rng(0), 120)
    tea, rice = two_products(drawn).demand.samples.values.T
    assert len(tea) == 120 and np.isin(tea, DEMAND).all() and (rice == tea + 1000).all()
    study = solpath.study(two_products, data=data, n_rows=200, replications=1, executor="serial")
    assert study.records[0].certified


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_certificate_is_written_into_a_pipe(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)) as reader:
        solpath.solve(stock(DEMAND), "box", mesh=[3]).save(pipe)
        assert "solpath_certificate" in reader.read() and stat.S_ISFIFO(pipe.stat().st_mode)


def test_a_warning_from_inside_a_with_block_names_the_users_file():
    m = stock(DEMAND)

    def never_safe(block, event, s):
        block.least = pyo.Constraint(expr=m.x >= 30 + s / (1 + s))

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solpath.solve(m, "custom", method_options={"build": never_safe}, if_uncertified="return")
    assert {each.filename for each in caught} == {__file__}
