from __future__ import annotations

from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_solpath.reformulations.terms import (
    Event,
    OptionError,
    ParameterRange,
    Radii,
    Rows,
    ScaledFamily,
    Training,
    TrainingEvent,
    WrittenModel,
    add_to,
    by_label,
    calibrate_spreads,
    entry_array,
    factor_of,
    norm,
    one_of,
    quantile_error,
    register_family,
    sample_factor,
    shrunk_factor,
    shrunk_mean,
    write_mean_with_margin,
)

_FACTORS = {"sample": sample_factor, "shrinkage": shrunk_factor}
_MEANS = {"sample": lambda data: data.mean(axis=0), "shrinkage": shrunk_mean}


@register_family
class Ellipsoid(ScaledFamily):
    """Robust over an ellipsoid around the mean.

    Takes chance constraints that are affine in ξ. For each inequality a'ξ + b ≤ 0 it writes::

        a'μ + b + s·‖Σ^½ a‖₂ ≤ 0

    s ≥ 0 is the radius; larger is safer. The result is a second-order cone program, and stays
    linear where a has no variable or one entry. (Lam and Qian, section 5; their experiments write
    √s for this s.)

    Args:
        covariance: ``"sample"``, ``"shrinkage"``, a matrix over all uncertain entries, or a
            function from an inequality's training rows to their covariance.
        mean: ``"sample"``, ``"shrinkage"``, or a vector over all uncertain entries.
        extend: Whether the automatic mesh may go on below s = 0, loosening each g by a margin.
    """

    name = "ellipsoid"
    takes = ("chance",)
    needs_affine = True
    leans_on_tail = False
    separates_inequalities = True
    pairs_with_expectations = True

    def __init__(
        self, covariance: Any = "sample", mean: Any = "sample", extend: bool = False
    ) -> None:
        for option, given in (("covariance", covariance), ("mean", mean)):
            if isinstance(given, str):
                one_of(given, _FACTORS, option)
        self.covariance, self.mean, self.extend = covariance, mean, extend

    def prepare_for(self, training: Training) -> None:
        self.radii = Radii(training)
        self.s_range = ParameterRange(self.radii.knots(), extends="bolder" if self.extend else None)
        self.error = quantile_error(max(training.risks(), default=0.1))
        self.mean = by_label(self.mean, "mean", training.problem.params)
        self.covariance = by_label(self.covariance, "covariance", training.problem.params, (0, 1))
        self.width = training.n_columns
        self.moments: dict[bytes, tuple[np.ndarray, np.ndarray]] = {}

    def write(self, block: pyo.Block, event: TrainingEvent, s: pyo.Param) -> None:
        if event.probability is None:
            write_mean_with_margin(block, event, (s - self.radii.quantile) / self.error)
            return
        radius = s * self.radii.factor(event.source)
        for g in event.affine():
            width = len(g.a)
            event.claim(width * (min(width, event.n) if self._is_sample() else width))
            mean, factor = self._moments(g.columns, g.data)
            spread = norm(block, factor @ g.a)
            add_to(block, "safe", Rows(mean @ g.a + g.b + radius * spread <= 0))

    def worst_case(
        self, training: Training, event: Event, columns: np.ndarray, a: np.ndarray, s: float
    ) -> np.ndarray:
        mean, factor = self._moments(columns, training.data(columns))
        return a @ mean + s * self.radii.factor(event) * np.linalg.norm(a @ factor.T, axis=1)

    def complete_model(self, written: WrittenModel) -> None:
        calibrate_spreads(written, self.radii.quantile)

    def _is_sample(self) -> bool:
        return isinstance(self.covariance, str) and self.covariance == "sample"

    def _moments(self, columns: np.ndarray, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        key = columns.tobytes()
        if key not in self.moments:
            if isinstance(self.mean, str):
                mean = _MEANS[self.mean](data)
            else:
                mean = entry_array(self.mean, "mean", (self.width,))[columns]
            self.moments[key] = mean, self._factor(columns, data)
        return self.moments[key]

    def _factor(self, columns: np.ndarray, data: np.ndarray) -> np.ndarray:
        if isinstance(self.covariance, str):
            return _FACTORS[self.covariance](data)
        if callable(self.covariance):
            matrix = entry_array(self.covariance(data), "covariance", (len(columns),) * 2)
        else:
            whole = entry_array(self.covariance, "covariance", (self.width,) * 2)
            matrix = whole[np.ix_(columns, columns)]
        size = np.abs(matrix).max(initial=0.0)
        lowest = np.linalg.eigvalsh(matrix).min(initial=0.0)
        if lowest < -1e-9 * size or np.abs(matrix - matrix.T).max(initial=0.0) > 1e-9 * size:
            raise OptionError("Option 'covariance' must be symmetric and positive semidefinite.")
        return factor_of(matrix)
