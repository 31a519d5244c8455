"""An exhaustive search for interior likelihood maxima, in NumPy and SciPy alone.

Both likelihoods profile down to one variable, which sets the end point of the support. SciPy
is started in every dip of a fine grid of it, so no basin wider than a grid step is missed.
"""

import numpy as np
from scipy import optimize, stats

KINDS = ("plain", "rounded", "outlier", "zeros")
_GRID = np.arange(-13, 45, 0.1) + 0.013


def hard_samples(family, count, seed):
    """Short samples of wild shape, padded to 50 with NaN, and the kind of each."""
    rng = np.random.default_rng(seed)
    samples, kinds = np.full((count, 50), np.nan), np.resize(KINDS, count)
    for row, kind in zip(samples, kinds, strict=True):
        n, shape = rng.integers(10, 51), rng.uniform(-0.9, 1.5)
        law = stats.genextreme(-shape, 3) if family == "gev" else stats.genpareto(shape)
        x = law.rvs(n, random_state=rng)
        if kind == "rounded":
            step = rng.choice([0.1, 0.25, 0.5])
            x = np.round(x / step) * step
        elif kind == "outlier":
            x[0] = x.max() + 10 ** rng.uniform(1, 8)
        elif kind == "zeros":
            x = np.where(rng.random(n) < rng.uniform(0.1, 0.6), 0, np.maximum(x, 0))
        row[:n] = x
    return samples, kinds


def _gpd_profile(v, x):
    tau = np.expm1(np.atleast_1d(v))
    shape = np.log1p(tau[:, None] * x).mean(axis=1)
    return x.size * (np.log(shape / tau) + shape + 1), shape


def _gev_profile(v, x):
    tau = np.expm1(np.atleast_1d(v))[:, None]
    logs = np.log1p(tau * x)
    unit = (logs / tau).mean(axis=1, keepdims=True)
    w, scale = logs / tau / unit, np.full_like(tau, 0.5)
    for _ in range(12):  # the Gumbel scale of w
        weights = np.exp(-w / scale)
        weights /= weights.sum(axis=1, keepdims=True)
        mean = (weights * w).sum(axis=1, keepdims=True)
        variance = (weights * (w - mean) ** 2).sum(axis=1, keepdims=True)
        scale = scale - (scale - 1 + mean) / (1 + variance / scale**2)
    z = w / scale + np.log(np.exp(-w / scale).mean(axis=1, keepdims=True))
    nll = (np.log(scale * unit) + z + np.exp(-z) + logs).sum(axis=1)
    return nll, (tau * scale * unit)[:, 0]


def best_interior_maximum(family, x):
    """(negative log-likelihood, shape) of the best one with shape over -1, or (NaN, NaN)."""
    x = x[x > 0] if family == "gpd" else x[~np.isnan(x)] - np.nanmin(x)
    if np.unique(x).size < 2 or x.size < 4:
        return np.nan, np.nan
    unit, profile = x.max(), _gpd_profile if family == "gpd" else _gev_profile
    x, found = x / unit, []
    nll = profile(_GRID, x)[0]
    for dip in np.flatnonzero((nll[1:-1] < nll[:-2]) & (nll[1:-1] < nll[2:])):
        v = optimize.minimize_scalar(
            lambda v: profile(v, x)[0][0], bounds=_GRID[[dip, dip + 2]], method="bounded"
        ).x
        value, shape = (a[0] for a in profile(v, x))
        if shape > -1:
            found.append((value + x.size * np.log(unit), shape))
    return min(found, default=(np.nan, np.nan))
