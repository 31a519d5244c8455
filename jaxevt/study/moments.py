"""Running moments: taken on the device for a chunk, and merged on the host in float64."""

import jax.numpy as jnp
import numpy as np

from jaxevt._core.pytree import Array


def chunk_moments(values: Array, wanted: Array) -> Array:
    """Of the finite values along the first axis: count, centre, unit and sums of four powers."""
    used = jnp.isfinite(values) & wanted.reshape(-1, *[1] * (values.ndim - 1))
    n = jnp.sum(used, axis=0).astype(values.dtype)
    center = jnp.sum(jnp.where(used, values, 0), axis=0) / jnp.maximum(n, 1)
    deviations = jnp.where(used, values - center, 0)
    # In this unit a fourth power cannot overflow float32.
    unit = jnp.max(jnp.abs(deviations), axis=0)
    scaled = deviations / jnp.where(unit > 0, unit, 1)
    return jnp.stack([n, center, unit, *(jnp.sum(scaled**power, axis=0) for power in (1, 2, 3, 4))])


def chunk_share(indicators: Array, wanted: Array) -> Array:
    """Of 0, 1 or NaN along the first axis: how many are decided, and how many are 1."""
    wanted = wanted.reshape(-1, *[1] * (indicators.ndim - 1))
    return jnp.stack([jnp.sum(wanted & hit, axis=0) for hit in (indicators >= 0, indicators > 0)])


def _shifted(sums: np.ndarray, by: np.ndarray) -> np.ndarray:
    """From sums of the powers 0 to 4 of x to those of the powers 2 to 4 of x + by."""
    n, s1, s2, s3, s4 = sums
    second = s2 + by * (2 * s1 + by * n)
    third = s3 + by * (3 * s2 + by * (3 * s1 + by * n))
    return np.stack([second, third, s4 + by * (4 * s3 + by * (6 * s2 + by * (4 * s1 + by * n)))])


def merge_moments(total: np.ndarray | None, chunk: np.ndarray) -> np.ndarray:
    """Adds `chunk_moments` to a total of count, mean and the central sums of powers 2 to 4."""
    n, center, unit, *scaled = np.asarray(chunk, float)
    old_n, old_mean, *old_sums = np.zeros((5, *n.shape)) if total is None else total
    with np.errstate(over="ignore", invalid="ignore"):
        sums = np.stack([n, *(value * unit ** (i + 1) for i, value in enumerate(scaled))])
        mean = old_mean + (n * (center - old_mean) + sums[1]) / np.maximum(old_n + n, 1)
        central = _shifted(np.stack([old_n, 0 * n, *old_sums]), old_mean - mean)
        return np.stack([old_n + n, mean, *(central + _shifted(sums, center - mean))])


def describe_moments(total: np.ndarray, truth: np.ndarray | None) -> dict[str, np.ndarray]:
    n, mean, *sums = total
    with np.errstate(all="ignore"):
        mean, variance = np.where(n > 0, mean, np.nan), sums[0] / np.where(n > 1, n - 1, np.nan)
        spread = np.sqrt(np.maximum(sums[2] / n - (sums[0] / n) ** 2, 0) / (4 * variance * n))
        summary = {
            "mean": mean,
            "mean_se": np.sqrt(variance / n),
            "sd": np.sqrt(variance),
            "sd_se": np.where(variance == 0, 0, spread),
        }
        if truth is None:
            return summary
        mse, _, fourth = _shifted(np.stack([n, 0 * n, *sums]), mean - truth) / n
        mse_se = np.sqrt(np.maximum(fourth - mse**2, 0) / (n - 1))
    return {
        **summary,
        "bias": mean - truth,
        "bias_se": summary["mean_se"],
        "mse": mse,
        "mse_se": mse_se,
    }


def describe_share(name: str, total: np.ndarray) -> dict[str, np.ndarray]:
    with np.errstate(all="ignore"):
        share = total[1] / total[0]
        return {name: share, f"{name}_se": np.sqrt(share * (1 - share) / total[0])}
