"""How long a new process waits for its answers, with an empty cache and with a full one."""

import tempfile

import numpy as np

import jaxevt as evt
from benchmarks.harness import Row, duration, in_evd, in_fresh_process, once, rival

ROUNDS = 3
# The same analysis by evd, which has no test of fit: the refits for one stand in.
IN_R = """
    set.seed(0); maxima <- x[1:65]; daily <- x[65 + 1:17000]
    pairs <- matrix(x[-(1:17065)], ncol = 2)
    fit <- fgev(maxima); level <- fgev(maxima, prob = 0.01)
    invisible(capture.output(confint(profile(level, which = "quantile"))))
    gumbel <- fgev(maxima, shape = 0); anova(fit, gumbel); p <- fit$estimate
    for (i in 1:999) fgev(rgev(65, p[1], p[2], p[3]), std.err = FALSE)
    fgev(maxima, nsloc = (0:64 - 32) / 100); fpot(daily, 20, npp = 365, mper = 100)
    fbvpot(pairs, c(2.3, 2.3))$deviance
"""


def records():
    """65 annual maxima, 47 years of daily rain, and dependent pairs."""
    draw = np.random.default_rng(0)
    maxima = draw.gumbel(30, 5, 65)
    daily = draw.gamma(shape=0.5, scale=8, size=17_000)
    return maxima, daily, draw.normal(size=(2894, 1)) + draw.normal(size=(2894, 2))


def analysis(maxima, daily, pairs):
    stationary = evt.fit_gev(maxima)
    interval = stationary.return_level(100).interval()
    is_gumbel = evt.likelihood_ratio_test(evt.fit_gev(maxima, fixed={"shape": 0}), stationary)
    adequacy = evt.goodness_of_fit(stationary)
    trend = evt.fit_gev(maxima, covariates={"loc": np.arange(len(maxima))})
    rain = evt.fit_gpd(daily, threshold=20, per_year=365).return_level(100)
    joint = evt.fit_bivariate_gpd(pairs, threshold=[2.3, 2.3])
    return [interval, is_gumbel, adequacy, trend, rain, joint]


def seconds_of_analysis():
    data = records()
    return once(lambda: analysis(*data))[0]


def empty_and_full(function):
    """What a function returns in a new process with an empty cache, and in the one after."""
    with tempfile.TemporaryDirectory() as folder:
        return [in_fresh_process(function, cache=folder) for _ in range(2)]


def rows():
    ours = np.median([empty_and_full(seconds_of_analysis) for _ in range(ROUNDS)], axis=0)
    maxima, daily, pairs = records()
    evd = in_evd(IN_R, np.concatenate([maxima, daily, *pairs.T])[None])
    if evd and not np.isfinite(evd[1]):
        raise RuntimeError("the analysis failed in R")
    for state, seconds in zip(("empty", "full"), ours, strict=True):
        yield Row(
            f"An everyday analysis in a new process, cache {state}", "jaxevt", duration(seconds)
        )
        if evd:
            yield rival("evd", evd[0], seconds)
