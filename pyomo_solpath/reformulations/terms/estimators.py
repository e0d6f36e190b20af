"""Means and covariance factors from training rows."""

from __future__ import annotations

import numpy as np

_RANK_TOLERANCE = 1e-12
"""An eigenvalue of a correlation matrix that is this small is round-off."""


def centred(data: np.ndarray) -> np.ndarray:
    """The deviations from the mean: exactly zero in a constant column."""
    shifted = data - data[0]
    return shifted - shifted.mean(axis=0)


def deviations(data: np.ndarray) -> np.ndarray:
    """Each column's standard deviation, with divisor n - 1."""
    return centred(data).std(axis=0, ddof=1)


def sample_factor(data: np.ndarray) -> np.ndarray:
    """F with F'F the sample covariance."""
    spread = centred(data) / np.sqrt(len(data) - 1)
    return spread if len(data) <= data.shape[1] else factor_of(spread.T @ spread)


def factor_of(covariance: np.ndarray) -> np.ndarray:
    """F with F'F = covariance and independent rows; triangular where it has full rank."""
    scale = np.sqrt(np.diag(covariance))
    varying = scale > 0
    correlation = covariance[np.ix_(varying, varying)] / np.outer(scale[varying], scale[varying])
    try:
        core = np.linalg.cholesky(correlation).T
        singular = np.diag(core).min(initial=1.0) ** 2 < 100 * _RANK_TOLERANCE
    except np.linalg.LinAlgError:
        singular = True
    if singular:
        values, vectors = np.linalg.eigh(correlation)
        kept = values > _RANK_TOLERANCE * values[-1]
        core = (vectors[:, kept] * np.sqrt(values[kept])).T
    factor = np.zeros((len(core), len(scale)))
    factor[:, varying] = core * scale[varying]
    return factor


def whitened(data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Z with identity sample covariance and F, such that the centred data is ZF."""
    scale = deviations(data)
    left, values, right = np.linalg.svd(centred(data) / np.where(scale > 0, scale, 1), False)
    kept = values > np.sqrt(_RANK_TOLERANCE) * values.max(initial=0.0)
    size = np.sqrt(len(data) - 1)
    return left[:, kept] * size, values[kept, None] * right[kept] * scale / size


def shrunk_mean(data: np.ndarray) -> np.ndarray:
    """The positive-part James–Stein estimate: it moves only a mean that is mostly noise."""
    mean, scale = data.mean(axis=0), deviations(data)
    varying = scale > 0
    n, d = len(data), int(varying.sum())
    if d < 3:
        return mean
    standard = mean[varying] / scale[varying]
    if n > d + 2:
        z = centred(data)[:, varying] / scale[varying]
        # The ridge keeps a direction without variance from being shrunk.
        correlation = z.T @ z / (n - 1) + _RANK_TOLERANCE * np.eye(d)
        distance = standard @ np.linalg.solve(correlation, standard) * (n - d + 2) / (n - 1)
    else:
        distance = standard @ standard
    kept = max(0.0, 1 - (d - 2) / (n * distance)) if distance > 0 else 0.0
    return np.where(varying, kept * mean, mean)


def shrunk_factor(data: np.ndarray) -> np.ndarray:
    """A factor of a shrinkage covariance, which tends to the sample one as rows grow.

    The correlation's eigenvalues get Ledoit and Wolf's quadratic-inverse shrinkage, and the result
    moves to one common correlation where the data cannot tell the two apart.
    """
    scale = deviations(data)
    varying = scale > 0
    n, d = len(data), int(varying.sum())
    if d < 2 or n < 4:
        return sample_factor(data)
    z = centred(data)[:, varying] / scale[varying]
    sample = z.T @ z / (n - 1)
    common = (sample.sum() - d) / (d * (d - 1))
    target = common + (1 - common) * np.eye(d)
    off_diagonal = ~np.eye(d, dtype=bool)
    noise = ((z * z).T @ (z * z) / n - (sample * (n - 1) / n) ** 2)[off_diagonal].sum() / (n - 1)
    distance = ((sample - target)[off_diagonal] ** 2).sum()
    # The power keeps the target out unless nearly all of the distance to it is noise.
    weight = 1.0 if distance <= noise else (max(noise, 0.0) / distance) ** 4
    correlation = (1 - weight) * _quadratic_inverse(sample, n - 1) + weight * target
    scale[varying] = _pooled_deviations(z, scale[varying])
    covariance = np.zeros((len(scale), len(scale)))
    covariance[np.ix_(varying, varying)] = correlation
    factor = factor_of(covariance * np.outer(scale, scale))
    if n <= d + 2 or len(factor_of(sample)) == d:
        return factor
    # An identity that every row meets, as shares that sum to one do, is no noise.
    span = np.linalg.qr(factor_of(sample).T)[0]
    own = deviations(data)[varying]
    factor[:, varying] = (factor[:, varying] / own) @ span @ span.T * own
    return factor_of(factor.T @ factor)


def _pooled_deviations(z: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """James–Stein on the log variances, which leaves clearly different scales alone."""
    logs = 2 * np.log(scale)
    apart = logs - logs.mean()
    noise = max(len(scale) - 3, 0) * (z * z).var(axis=0).mean() / len(z)
    weight = min(1.0, noise / (apart @ apart)) if apart.any() else 0.0
    return np.exp((logs - weight * apart) / 2)


def _quadratic_inverse(correlation: np.ndarray, degrees_of_freedom: int) -> np.ndarray:
    values, vectors = np.linalg.eigh(correlation)
    kept = values > _RANK_TOLERANCE * values[-1]
    rank, d = int(kept.sum()), len(values)
    # Below the rank that the rows allow, a zero eigenvalue is a duplicate column and stays zero.
    wide = d > degrees_of_freedom and rank >= degrees_of_freedom
    ratio = (d if wide else rank) / degrees_of_freedom
    inverse = 1 / values[kept]
    bandwidth = (min(ratio, 1 / ratio) ** 2 / (d if wide else rank)) ** 0.35
    gaps = inverse[:, None] - inverse
    kernel = inverse[:, None] / (gaps**2 + (bandwidth * inverse[:, None]) ** 2)
    real_part = (kernel * gaps).mean(axis=0)
    amplitude = real_part**2 + (kernel * bandwidth * inverse[:, None]).mean(axis=0) ** 2
    shrunk = np.zeros(d)
    if wide:
        shrunk[~kept] = 1 / ((ratio - 1) * inverse.mean())
        shrunk[kept] = 1 / (inverse * amplitude)
    else:
        blend = (1 - ratio) ** 2 + 2 * ratio * (1 - ratio) * real_part + ratio**2 * amplitude
        shrunk[kept] = 1 / (inverse * blend)
    return (vectors * shrunk * (values.sum() / shrunk.sum())) @ vectors.T
