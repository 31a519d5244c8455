"""Censored fits of the logistic model."""

import numpy as np

import jaxevt as evt
from benchmarks.harness import Row, duration, in_evd, rival, timed


def rows():
    pairs = np.array(evt.GPD(0, 1, 0.1).ppf(evt.copulas.Logistic(0.6).sample(0, (1000, 2000))))
    ours = timed(lambda: evt.fit_bivariate_gpd(pairs, threshold=[3.5, 3.5]), 3)
    each = ours.seconds / len(pairs)
    task = "Censored logistic fit with errors, n = 2,000, 5% over each threshold, one of 1,000"
    yield Row(task, "jaxevt", duration(each), "", ours.compiling)
    expression = "fbvpot(matrix(x, ncol = 2, byrow = TRUE), c(3.5, 3.5))$deviance / 2"
    if evd := in_evd(expression, pairs[:60].reshape(60, -1)):
        gaps = evd[1] + ours.result.loglik[:60]
        notes = f"its negative log-likelihood is {gaps.min():.0e} to {gaps.max():.0e} higher"
        yield rival("evd", evd[0], each, notes)
