"""An exhaustive search for interior likelihood maxima, in NumPy and SciPy alone.

Each likelihood profiles down to one variable, which sets the end point of the support. SciPy
is started in every dip of a fine grid of it, so no basin wider than a grid step is missed.
"""

import numpy as np
from scipy import optimize, special, stats

KINDS = ("plain", "rounded", "outlier", "zeros")
_GRID = np.arange(-13, 45, 0.1) + 0.013


def hard_samples(family, count, seed):
    """Short samples of wild shape, padded to 50 with NaN, and the kind of each."""
    rng = np.random.default_rng(seed)
    samples, kinds = np.full((count, 50), np.nan), np.resize(KINDS, count)
    for row, kind in zip(samples, kinds, strict=True):
        n, shape = rng.integers(10, 51), rng.uniform(-0.9, 1.5)
        law = stats.genpareto(shape) if family == "gpd" else stats.genextreme(-shape, 3)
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


def _logs(v, x):
    tau = np.expm1(np.atleast_1d(v))
    return tau, np.log1p(tau[:, None] * x)


def _lognormal_profile(v, x):
    tau, logs = _logs(v, x)
    sd = logs.std(axis=1)
    nll = x.size * (np.log(2 * np.pi * np.e) / 2 + np.log(sd / abs(tau))) + logs.sum(axis=1)
    return nll, sd * np.sign(tau)


def _logistic_profile(v, x):
    tau, logs = _logs(v, x)
    sd = logs.std(axis=1)
    w = (logs - logs.mean(axis=1, keepdims=True)) / sd[:, None]
    a, b = np.zeros_like(sd), np.full_like(sd, 1.8)
    for _ in range(12):  # Newton's method for a logistic law of a + b w, which is concave
        t = np.tanh((a[:, None] + b[:, None] * w) / 2)
        ga, gb = t.mean(axis=1), (t * w).mean(axis=1) - 1 / b
        aa, ab, bb = (((1 - t**2) / 2 * w**k).mean(axis=1) for k in range(3))
        bb += 1 / b**2
        det = aa * bb - ab**2
        a, b = a - (bb * ga - ab * gb) / det, b - (aa * gb - ab * ga) / det
    terms = logs - stats.logistic.logpdf(a[:, None] + b[:, None] * w)
    return terms.sum(axis=1) + x.size * np.log(sd / b / abs(tau)), sd / b * np.sign(tau)


def _pearson_profile(v, x):
    tau, logs = _logs(v, x)
    gap = np.log1p(tau * x.mean()) - logs.mean(axis=1)
    a = (3 - gap + np.sqrt((gap - 3) ** 2 + 24 * gap)) / (12 * gap)
    for _ in range(4):  # the shape of a gamma law
        a -= (np.log(a) - special.digamma(a) - gap) / (1 / a - special.polygamma(1, a))
    each = special.gammaln(a) - a * (np.log(a) - 1 - gap) + logs.mean(axis=1) - np.log(abs(tau))
    return x.size * each, 2 * np.sign(tau) / np.sqrt(a)


# With the shapes between which the density is bounded.
_PROFILES = {
    "gev": (_gev_profile, -1, np.inf),
    "gpd": (_gpd_profile, -1, np.inf),
    "GeneralizedLogistic": (_logistic_profile, -1, 1),
    "LogNormal3": (_lognormal_profile, -np.inf, np.inf),
    "PearsonIII": (_pearson_profile, -2, 2),
}


def best_interior_maximum(family, x):
    """(negative log-likelihood, shape) of the best one with a bounded density, or (NaN, NaN)."""
    x = x[x > 0] if family == "gpd" else x[~np.isnan(x)] - np.nanmin(x)
    if np.unique(x).size < 2 or x.size < 4:
        return np.nan, np.nan
    unit, (profile, lowest, highest) = x.max(), _PROFILES[family]
    x, found = x / unit, []
    nll = profile(_GRID, x)[0]
    for dip in np.flatnonzero((nll[1:-1] < nll[:-2]) & (nll[1:-1] < nll[2:])):
        v = optimize.minimize_scalar(
            lambda v: profile(v, x)[0][0], bounds=_GRID[[dip, dip + 2]], method="bounded"
        ).x
        value, shape = (a[0] for a in profile(v, x))
        if lowest < shape < highest:
            found.append((value + x.size * np.log(unit), shape))
    return min(found, default=(np.nan, np.nan))
