"""GEV and GPD fits. The rivals loop over the first few hundred series of the same data."""

import jax
import numpy as np
from scipy import stats

import jaxevt as evt
from benchmarks.harness import (
    Row,
    duration,
    has,
    in_evd,
    in_fresh_process,
    in_turns,
    once,
    peak_bytes,
    rival,
    timed,
)
from tests.support.laws import OwnGEV
from tests.support.oracle import best_interior_maximum, hard_samples

LAWS = {"gev": stats.genextreme(-0.1, 10, 2), "gpd": stats.genpareto(0.1, 0, 2)}
OURS = {"gev": evt.fit_gev, "gpd": lambda x: evt.fit_gpd(x, 0)}
EVD = {"gev": "fgev(x)$deviance / 2", "gpd": "fpot(x, 0)$deviance / 2"}


def draws(family, size):
    return LAWS[family].rvs(size, random_state=np.random.default_rng(0))


def scipy_nll(family, x):
    law = LAWS[family].dist
    return law.nnlf(law.fit(x) if family == "gev" else law.fit(x, floc=0), x)


@jax.jit
def loglik(law, x):
    return law.logpdf(x).sum(axis=0)


def misses(nll, best):
    missed = ~(np.asarray(nll)[: len(best)] <= best[: len(nll)] + 1e-3)
    return f"misses the optimum in {missed.sum()} of {missed.size}"


def likelihood_rows(family):
    x = draws(family, (10_000, 100))
    best = np.array([best_interior_maximum(family, series)[0] for series in x[:500]])
    jitted, resident = jax.jit(lambda x: OURS[family](x)), jax.device_put(x)
    law = getattr(evt, family.upper())(10.0 * (family == "gev"), 2.0, 0.1)

    def study(estimate):
        return lambda: evt.simulate(lambda key: estimate(law.sample(key, (100,))), 0, 100_000).mean

    ours, traced = in_turns(lambda: OURS[family](x), lambda: jitted(resident))
    evd = in_evd(EVD[family], x[:500])
    eager, fits, bare = in_turns(
        lambda: OURS[family](x),
        study(lambda x: OURS[family](x).params),
        study(lambda x: x.sum()),
        rounds=3,
        repeats=1,
    )
    each = ours.seconds / len(x)
    task = f"{family.upper()} likelihood fit with errors, n = 100, a fit of 10,000"
    yield Row(
        task, "jaxevt", duration(each), "", f"{misses(-ours.result.loglik, best)}; {ours.compiling}"
    )
    yield rival("under `jit`", traced.seconds / len(x), each, traced.compiling)
    notes = f"of 100,000, less {duration(bare.seconds / 100_000)} to draw the sample"
    yield rival(
        "in `simulate`", (fits.seconds - bare.seconds) / 100_000, eager.seconds / len(x), notes
    )
    law, on_device = getattr(evt, family.upper())(*ours.result.params), jax.device_put(x.T)
    evaluation = timed(lambda: loglik(law, on_device), 15).seconds
    yield Row(
        "",
        "one likelihood evaluation",
        duration(evaluation / len(x)),
        "",
        f"a fit costs {ours.seconds / evaluation:.1f}",
    )
    if evd:
        yield rival("evd", evd[0], each, misses(evd[1], best))
    seconds, nll = once(lambda: [scipy_nll(family, series) for series in x[:150]])
    yield rival("SciPy", seconds / 150, each, f"{misses(nll, best)}; no errors")


def open_rows():
    x, init = draws("gev", (10_000, 100)), {"loc": 9.0, "scale": 3.0, "shape": 0.05}
    theirs, ours = in_turns(lambda: evt.fit_gev(x), lambda: evt.fit_distribution(x, family=OwnGEV))
    built_in, each, best = (
        theirs.seconds / len(x),
        ours.seconds / len(x),
        -np.asarray(theirs.result.loglik),
    )
    notes = f"{misses(-ours.result.loglik, best)}; {ours.compiling}"
    yield Row(
        "A user's own GEV class, n = 100, a fit of 10,000", "jaxevt", duration(each), "", notes
    )
    yield Row("", "fit_gev", duration(built_in), f"{built_in / each:.2f}x")
    seconds, nll = once(lambda: [scipy_nll("gev", series) for series in x[:150]])
    yield rival("SciPy", seconds / 150, each, misses(nll, best))

    ours = timed(lambda: evt.fit_model(lambda p, _: evt.GEV(**p), x, init), 3)
    notes = f"{misses(-ours.result.loglik, best)}; {ours.compiling}"
    yield Row("The same through fit_model", "jaxevt", duration(ours.seconds / len(x)), "", notes)


def censored_rows():
    x = draws("gev", (10_000, 100))
    lower = np.where(x < 9, -np.inf, np.where(x > 15, np.floor(x), x))
    upper = np.where(x < 9, 9, np.where(x > 15, np.floor(x) + 1, x))
    ours = timed(lambda: evt.fit_gev(evt.Censored(lower, upper)))
    each, task = (
        ours.seconds / len(x),
        "GEV fit, 19% left-censored and 10% in intervals, a fit of 10,000",
    )
    yield Row(task, "jaxevt", duration(each), "", ours.compiling)
    data = [
        stats.CensoredData.interval_censored(*ends)
        for ends in zip(lower[:60], upper[:60], strict=True)
    ]
    seconds, found = once(lambda: [stats.genextreme.fit(record) for record in data])
    gaps = np.abs(np.array(found)[:, 0] + ours.result.params.shape[:60])
    yield rival(
        "SciPy", seconds / 60, each, f"shapes agree to 0.001 in {np.sum(gaps < 1e-3)} of 60"
    )


def moment_rows():
    x = draws("gev", (10_000, 100))
    ours = timed(lambda: evt.fit_gev(x, method="pwm"))
    each = ours.seconds / len(x)
    yield Row(
        "GEV L-moment fit with errors, a fit of 10,000",
        "jaxevt",
        duration(each),
        "",
        ours.compiling,
    )
    if not has("lmoments3"):
        return
    from lmoments3.distr import gev

    seconds, c = once(lambda: [gev.lmom_fit(series)["c"] for series in x[:500]])
    gap = np.max(np.abs(ours.result.params.shape[:500] + np.array(c)))
    yield rival("lmoments3", seconds / 500, each, f"shapes agree to {gap:.0e}; no errors")


def hard_rows(family):
    x, _ = hard_samples(family, 4000, seed=1)
    best = np.array([best_interior_maximum(family, series)[0] for series in x])
    ours, exists = timed(lambda: OURS[family](x), 3), ~np.isnan(best)
    notes = f"where one exists, {misses(-ours.result.loglik[exists], best[exists])}"
    yield Row(
        f"{family.upper()} hard samples, a fit of 4,000",
        "jaxevt",
        duration(ours.seconds / 4000),
        "",
        notes,
    )


def long_series_rows():
    x = draws("gpd", (2000, 10_000))
    threshold = LAWS["gpd"].isf(0.01)
    ours = timed(lambda: evt.fit_gpd(x, threshold))
    scan = timed(lambda: np.nonzero(x > threshold)).seconds / len(x)
    notes = f"finding the exceedances alone takes NumPy {duration(scan)}"
    task = "GPD fit, 100 excesses in 10,000 values, a fit of 2,000"
    yield Row(task, "jaxevt", duration(ours.seconds / len(x)), "", notes)


def single_fit(family):
    x = draws(family, 100)
    return timed(lambda: OURS[family](x), 500)[:2]


def stations(tool):
    records = [x[: 25 + i % 96] for i, x in enumerate(draws("gev", (400, 120)))]
    fit = evt.fit_gev if tool == "jaxevt" else stats.genextreme.fit
    return once(lambda: [fit(x) for x in records])[0]


def large_batch(size):
    x = np.empty((size, 100))
    for start in range(0, size, 10_000):
        x[start : start + 10_000] = LAWS["gev"].rvs((10_000, 100), random_state=start)
    evt.fit_gev(x[:2000])
    return once(lambda: evt.fit_gev(x))[0], peak_bytes() / x.nbytes


def rows():
    for family in LAWS:
        yield from likelihood_rows(family)
    yield from open_rows()
    yield from censored_rows()
    yield from moment_rows()
    for family in LAWS:
        yield from hard_rows(family)
    yield from long_series_rows()
    for family in LAWS:
        warm, first = in_fresh_process(single_fit, family)
        notes = f"first call in a new process {duration(first)}"
        yield Row(f"One {family.upper()} fit, n = 100", "jaxevt", duration(warm), "", notes)
    ours = in_fresh_process(stations, "jaxevt")
    yield Row("Loop over 400 series of 25 to 120, from a cold start", "jaxevt", duration(ours))
    yield rival("SciPy", in_fresh_process(stations, "scipy"), ours)
    yield Row("100,000 GEV fits", "jaxevt", duration(in_fresh_process(large_batch, 10**5)[0]))
    seconds, memory = in_fresh_process(large_batch, 10**6)
    notes = f"the process peaks at {memory:.2f} times the input, which it includes"
    yield Row("1,000,000 GEV fits", "jaxevt", duration(seconds), "", notes)
