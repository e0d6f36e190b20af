"""How many rows may lie above a threshold that still passes as a bound on a quantile."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_solpath._util.lazy import special

MOST_AT_STAKE = 0.9
"""Below 1, so that one worst-case row cannot ruin the gambler of a betting test."""


def allowed_violations(n: Any, risk: float, beta: Any, rows_per_unit: Any = 1.0) -> np.ndarray:
    """The most violations in n rows with which a candidate passes; -1 if none does.

    ``rows_per_unit`` rows count as one.
    """
    n = np.asarray(n) + np.zeros(np.shape(beta), dtype=int)
    low, high = np.full(n.shape, -1), n.copy()
    while (high - low > 1).any():
        middle = np.maximum((low + high) // 2, 0)
        passes = (
            special.betainc((n - middle) / rows_per_unit, middle / rows_per_unit + 1, 1 - risk)
            <= beta
        )
        low, high = np.where(passes, middle, low), np.where(passes, high, middle)
    return low


def fixed_stake(groups: int, risk: float, beta: float) -> float:
    """The best one where a group's share of violations has half the variance that it can have."""
    return min(float(np.sqrt(-4 * np.log(beta) / (groups * risk))), MOST_AT_STAKE)


def allowed_in_groups(
    groups: np.ndarray, risk: float, betas: np.ndarray, least_risk: float
) -> np.ndarray:
    """Follows the gambler's wealth as one row after another becomes a violation."""
    sizes, by_group = np.bincount(groups), np.argsort(groups, kind="stable")
    earlier = np.empty(len(groups))
    earlier[by_group] = np.arange(len(groups)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    shares, counts = np.array([earlier, earlier + 1]) / sizes[groups], []
    for beta in betas:
        stake = fixed_stake(len(sizes), least_risk, beta)
        before, after = np.log1p(stake * (risk - shares))
        wealth = len(sizes) * np.log1p(stake * risk) + np.cumsum(after - before)
        counts.append((wealth > -np.log(beta) + 1e-6).sum())
    return np.array(counts)
