"""Attribution and regional analysis against what a user would write, and posteriors."""

import numpy as np
from scipy import optimize, stats

import jaxevt as evt
from benchmarks.harness import Row, duration, has, in_turns, once, rival, timed

WARMING = np.linspace(0, 1.2, 70)


def scipy_bootstrap(x, rng, replicates=1000):
    """Bounds of the probability ratio. Each refit starts from the estimate."""

    def cost(p, x, warming):
        z = 1 + p[3] * (x - p[0] - p[1] * warming) / np.exp(p[2])
        if z.min() <= 0:
            return 1e10
        return x.size * p[2] + np.sum((1 + 1 / p[3]) * np.log(z) + z ** (-1 / p[3]))

    def fit(start, rows):
        return optimize.minimize(cost, start, (x[rows], WARMING[rows]), "Nelder-Mead").x

    best = fit([x.mean() - 1, 1, np.log(x.std()), 0.01], slice(None))
    refits = [fit(best, rng.integers(x.size, size=x.size)) for _ in range(replicates)]
    loc, slope, log_scale, shape = np.transpose(refits)
    now, then = stats.genextreme.sf(x.max(), -shape, [loc + 1.2 * slope, loc], np.exp(log_scale))
    with np.errstate(all="ignore"):
        ratios = np.where(now + then > 0, now / then, np.where(slope > 0, np.inf, 0))
    return np.quantile(ratios, [0.025, 0.975], method="nearest")


def attribution_rows():
    rng = np.random.default_rng(0)
    x = stats.genextreme(0.2, 35 + WARMING, 1.5).rvs((10_000, 70), random_state=rng)

    def attribute(x):
        return evt.attribution(x, WARMING, x.max(axis=-1), factual=1.2, counterfactual=0)

    def with_profiles():
        found = attribute(x)
        parts = found.probability_ratio, found.intensity_change, found.return_period
        return [part.interval() for part in parts]

    ours = timed(with_profiles, 3)
    lacking = np.isnan(ours.result).any(axis=(0, 1)).sum()
    task = "Attribution of each cell's record, with three profile intervals: 10,000 cells, n = 70"
    notes = f"a bound is missing in {lacking} of them; {ours.compiling}"
    yield Row(task, "jaxevt", duration(ours.seconds), "", notes)
    refits = timed(lambda: attribute(x[:100]).probability_ratio.interval(method="bootstrap"), 3)
    notes = "1,000 refits; scaled from 100 cells"
    yield rival("jaxevt's bootstrap", 100 * refits.seconds, ours.seconds, notes)
    seconds, bounds = once(lambda: np.array([scipy_bootstrap(cell, rng) for cell in x[:5]]))
    lower = np.median(bounds[:, 0]), np.median(refits.result.lower[:5])
    notes = "the same, scaled from 5 cells; median lower bound {:.2f}, against {:.2f}".format(
        *lower
    )
    yield rival("SciPy bootstrap", 2000 * seconds, ours.seconds, notes)


def site_ratios(x):
    """t, t3 and t4 of records that have one length."""
    n = x.shape[-1]
    ranks = np.arange(n)
    weights = np.cumprod([np.ones(n), *((ranks - j) / (n - 1 - j) for j in range(3))], axis=0)
    legendre = np.array([[1, 0, 0, 0], [-1, 2, 0, 0], [1, -6, 6, 0], [-1, 12, -30, 20]])
    moments = np.sort(x) @ (legendre @ weights).T / n
    return moments[..., 1:] / moments[..., [0, 1, 1]]


def numpy_heterogeneity(x, kappa, replicates=500):
    """H1 to H3. It is spared the kappa fit, the candidate laws and the discordancy."""

    def dispersion(ratios):
        squares = (ratios - ratios.mean(axis=-2, keepdims=True)) ** 2
        distances = np.sqrt(squares[..., :2] + squares[..., 1:]).mean(axis=-2)
        return np.concatenate([np.sqrt(squares[..., :1].mean(axis=-2)), distances], axis=-1)

    loc, scale, shape, h = kappa
    uniform = np.random.default_rng(0).random((replicates, *x.shape))
    drawn = dispersion(site_ratios(loc + scale / shape * (((1 - uniform**h) / h) ** -shape - 1)))
    return (dispersion(site_ratios(x)) - drawn.mean(axis=0)) / drawn.std(axis=0, ddof=1)


def regional_rows():
    x = stats.genextreme(-0.1, 0.8, 0.3).rvs((100, 60), random_state=0)
    law = evt.fit_regional(x, family=evt.distributions.Kappa)
    kappa = [float(value) for value in law.params]
    ours, theirs, bounded = in_turns(
        lambda: evt.fit_regional(x),
        lambda: numpy_heterogeneity(x, kappa),
        lambda: evt.fit_regional(x).growth([10, 100]).interval(),
    )
    task = "Regional analysis, 100 sites of 60 years, 500 simulations"
    yield Row(task, "jaxevt", duration(ours.seconds), "", ours.compiling)
    notes = "500 more, of correlated sites"
    yield rival("jaxevt, with error bounds", bounded.seconds, ours.seconds, notes)
    gap = np.max(abs(theirs.result - ours.result.heterogeneity))
    notes = f"H alone, given the kappa law; it differs by up to {gap:.2f}"
    yield rival("NumPy", theirs.seconds, ours.seconds, notes)


def rows():
    yield from attribution_rows()
    yield from regional_rows()
    if has("numpyro"):  # which also measures what our draws are worth
        from benchmarks import samplers

        yield from samplers.rows()
