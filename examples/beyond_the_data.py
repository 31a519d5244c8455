"""
Joint chances beyond the data
=============================

How close each joint fit comes to exact chances that are far too small to count.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from common import reproduction
from scipy import integrate, special, stats

import jaxevt as evt
from jaxevt import copulas

MARGIN, ROWS = evt.distributions.Pareto(3.0), 5000
PAIRS = [copulas.Logistic(0.5), copulas.Logistic(0.8), copulas.Gaussian(0.5), copulas.Frank(2)]


def conditional(tables, quantile):
    return evt.fit_conditional(tables, 0, quantile=quantile, margin_quantile=0.9, replicates=None)


FITS = {
    "tail, k = 100": lambda pairs: evt.fit_bivariate_tail(pairs, 100),
    "tail, k = 200": lambda pairs: evt.fit_bivariate_tail(pairs, 200),
    "literal, k = 200": lambda pairs: evt.fit_bivariate_tail(pairs, 200, method="literal"),
    "stdf, k = 200": lambda pairs: evt.fit_bivariate_tail(pairs, 200, method="stdf"),
    "logistic, k = 500": lambda pairs: evt.fit_bivariate_gpd(pairs, k=500),
    "conditional, 0.7": lambda pairs: conditional(pairs, 0.7),
    "conditional, 0.9": lambda pairs: conditional(pairs, 0.9),
}


def spread(ratios):
    """The median, and the 10% and 90% quantiles."""
    rounded = (float(f"{value:.2g}") for value in np.nanquantile(ratios, [0.5, 0.1, 0.9]))
    return "{:g} ({:g} to {:g})".format(*rounded)


def of_pairs(run, laws, fits, samples):
    columns, level = {}, MARGIN.isf(1e-4)
    size = (2 + 3 * len(laws), 3.6)
    figure, panels = plt.subplots(
        1, len(laws), figsize=size, layout="constrained", sharey=True, squeeze=False
    )
    for law, panel in zip(laws, panels[0], strict=True):
        pairs, exact = MARGIN.ppf(law.sample(1, (samples, ROWS))), float(law.joint_tail([1e-4] * 2))
        ratios = {name: FITS[name](pairs).sf(level, level) / exact for name in fits}
        columns[repr(law)] = {"exact": f"{exact:.2g}"} | {k: spread(v) for k, v in ratios.items()}
        low, middle, high = np.nanquantile([*ratios.values()], [0.1, 0.5, 0.9], axis=1)
        panel.errorbar(middle, list(ratios), xerr=[middle - low, high - middle], fmt="o", capsize=3)
        panel.axvline(1, color="0.45", linestyle="--", linewidth=0.8)
        panel.set(title=repr(law), xscale="log", xlim=(0.01, 1000), xlabel="Estimate over truth")
    run.figure("pairs", figure)
    run.table("pairs", pd.DataFrame(columns))


def all_gaussian(chance):
    """Five variables of correlation 1/2 are independent given the factor that they share."""

    def given(factor):
        return stats.norm.pdf(factor) * stats.norm.sf(2**0.5 * stats.norm.isf(chance) - factor) ** 5

    return integrate.quad(given, -3, 12, epsabs=0)[0]


def all_logistic(chance):
    """By inclusion and exclusion, for alpha = 1/2."""
    k = np.arange(1, 6)
    return np.sum((-1) ** k * special.comb(5, k) * np.expm1(k**0.5 * np.log1p(-chance)))


def of_five(samples):
    normal, columns = np.random.default_rng(1).normal(size=(samples, ROWS, 6)), {}
    for name, uniform, exact in (
        ("Logistic", copulas.Logistic(0.5, 5).sample(1, (samples, ROWS)), all_logistic),
        ("Gaussian", special.ndtr((normal[..., :5] + normal[..., 5:]) / 2**0.5), all_gaussian),
    ):
        fits = {q: conditional(MARGIN.ppf(uniform), q) for q in (0.7, 0.9)}
        for chance in (1e-3, 1e-4):
            levels = [MARGIN.isf(chance)] * 5
            ratios = {q: spread(fit.sf(*levels) / exact(chance)) for q, fit in fits.items()}
            columns[f"{name}, {chance:g}"] = {"exact": f"{exact(chance):.2g}", **ratios}
    return pd.DataFrame(columns)


with reproduction("beyond_the_data", __doc__) as run:
    if run.quick:
        of_pairs(run, PAIRS[2:3], ["conditional, 0.7", "conditional, 0.9"], 40)
    else:
        of_pairs(run, PAIRS, FITS, 1000)
        run.table("five", of_five(200))
