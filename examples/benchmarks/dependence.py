"""How often a certificate is false on series and groups, with p = 0.95 and 95% confidence."""

import argparse
import functools
from collections.abc import Callable

import numpy as np
import pyomo.environ as pyo
from scipy import signal

import pyomo_solpath as solpath

ENTRIES, DEPENDENT = 10, 3
GROUPS = np.random.default_rng(0).permutation(np.repeat(np.arange(400), 24))


def autoregression(phi: float, rng: np.random.Generator, shape: tuple[int, int]) -> np.ndarray:
    noise = rng.normal(size=shape)
    noise[1:] *= np.sqrt(1 - phi**2)
    return signal.lfilter([1], [1, -phi], noise, axis=0)


def volatility(rng: np.random.Generator, shape: tuple[int, int]) -> np.ndarray:
    """The log of the standard deviation has persistence 0.98 and a spread of 0.5."""
    return np.exp(0.5 * autoregression(0.98, rng, shape) - 0.25) * rng.normal(size=shape)


def garch(rng: np.random.Generator, shape: tuple[int, int]) -> np.ndarray:
    """With weights of 0.08 on the last square and 0.9 on the last variance."""
    rows, variance = rng.normal(size=(shape[0] + 300, shape[1])), np.ones(shape[1])
    for row in rows:
        row *= np.sqrt(variance)
        variance = 0.02 + 0.08 * row**2 + 0.9 * variance
    return rows[300:]


def in_groups(rng: np.random.Generator, shape: tuple[int, int]) -> np.ndarray:
    shared = rng.normal(size=(400, shape[1]))[GROUPS[: shape[0]]]
    return np.sqrt(0.8) * shared + np.sqrt(0.2) * rng.normal(size=shape)


ROWS = {
    "8,000, independent": (8000, functools.partial(autoregression, 0.0)),
    "8,000 of AR(0.5)": (8000, functools.partial(autoregression, 0.5)),
    "8,000 of AR(0.9)": (8000, functools.partial(autoregression, 0.9)),
    "8,000 with stochastic volatility": (8000, volatility),
    "8,000 of GARCH(1, 1)": (8000, garch),
    "2,000 of AR(0.97)": (2000, functools.partial(autoregression, 0.97)),
    "400 shuffled groups of 24": (len(GROUPS), in_groups),
}


def build(kind: str, data: np.ndarray) -> pyo.ConcreteModel:
    m, width = pyo.ConcreteModel(), data.shape[1]
    m.xi = solpath.UncertainParam(range(width), data=data)
    m.x = pyo.Var(range(width), bounds=(0, 9))
    if kind == "one entry":
        m.safe = solpath.ChanceConstraint(expr=m.xi[0] <= m.x[0], probability=0.95)
    elif kind == "shortfall":
        m.safe = solpath.ExpectationConstraint(expr=solpath.maximum(0, m.xi[0] - m.x[0]) <= 0.05)
    elif kind == "joint":
        m.safe = solpath.JointChanceConstraint(
            range(width), rule=lambda m, j: m.xi[j] <= m.x[j], probability=0.95
        )
    else:
        load = sum(m.xi[j] * m.x[j] for j in m.x)
        m.safe = solpath.ChanceConstraint(expr=load <= 1, probability=0.95)
    # The dependent entries are worth most, so that the solution leans on them.
    worth = [-3 if j < DEPENDENT else -1 for j in m.x] if kind == "ten entries" else [1] * width
    m.cost = pyo.Objective(expr=sum(w * x for w, x in zip(worth, m.x.values())))
    return m


def draw(process: Callable, width: int, rng: np.random.Generator, n: int) -> np.ndarray:
    own = min(width, DEPENDENT)
    return np.hstack([process(rng, (n, own)), rng.normal(size=(n, width - own))])


class TrueLoss:
    """Of the solution in a model, on the first rows of many separate runs."""

    def __init__(self, kind: str, process: Callable, width: int) -> None:
        self.kind, self.process, self.width, self.rows = kind, process, width, None

    def __call__(self, m: pyo.ConcreteModel) -> float:
        if self.rows is None:  # Drawn in each worker, which is quicker than sending them.
            rng, own, n = np.random.default_rng(1), min(self.width, DEPENDENT), 100_000
            runs = [self.process(rng, (1, n * own)).reshape(n, own) for _ in range(4)]
            self.rows = np.hstack([np.vstack(runs), rng.normal(size=(4 * n, self.width - own))])
        rows, x = self.rows, np.array([variable.value for variable in m.x.values()])
        if self.kind == "shortfall":
            return float(np.maximum(rows - x, 0).mean())
        return float(
            np.mean(rows @ x > 1 if self.kind == "ten entries" else (rows > x).any(axis=1))
        )


def measure(label: str, kind: str, replications: int, **options: object) -> dict:
    """The study's objective is the true risk, or the true shortfall. Both may be 0.05."""
    width = {"ten entries": ENTRIES, "joint": 3}.get(kind, 1)
    n, process = ROWS[label]
    loss = TrueLoss(kind, process, width)
    return solpath.study(
        functools.partial(build, kind),
        sampler=functools.partial(draw, process, width),
        groups=GROUPS if process is in_groups else None,
        truth=lambda m: loss(m) <= 0.05,
        objective=loss,
        n_rows=n,
        replications=replications,
        **options,
    ).summary()["auto"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=300)
    parser.add_argument(
        "--models", nargs="+", default=["one entry", "ten entries", "joint", "shortfall"]
    )
    arguments = parser.parse_args()
    print("| Model | Rows | Wrongly certified | Mean true loss | Uncertified |")
    print("|---|---|--:|--:|--:|")
    for kind in arguments.models:
        for label in ROWS if "entr" in kind else [list(ROWS)[k] for k in (2, 6)]:
            row = measure(label, kind, arguments.replications, progress=False)
            assert not row["failed"]
            print(
                f"| {kind} | {label} | {row['wrongly_certified']:.1%} | {row['objective']:.3f} "
                f"| {row['uncertified']:.1%} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
