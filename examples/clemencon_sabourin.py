"""
How maxima converge
===================

From Clemencon and Sabourin (2023): maxima near their limit, what a shift does to a Hill plot, and
the error of a far quantile.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from common import reproduction

import jaxevt as evt
from jaxevt import distributions as laws

PARENTS = {"Beta(1, 3)": laws.Beta(1, 3), "Normal": laws.Normal(), "Pareto 4": laws.Pareto(4)}


def convergence(run, parents, blocks):
    sizes, gaps = [5, 50, 5000], {}
    figure, panels = plt.subplots(
        len(parents), 3, figsize=(10, 2.6 * len(parents)), layout="constrained", squeeze=False
    )
    for (name, law), row in zip(parents.items(), panels, strict=True):
        limit, z = evt.GEV(0, 1, law.shape), np.linspace(-3, 7, 400)
        norming = laws.norming_constants(law.logsf, sizes)
        for n, loc, scale, panel in zip(sizes, norming.loc, norming.scale, row, strict=True):
            # The largest of n values has cdf F^n, which can be drawn from directly.
            maxima = law.isf(-np.expm1(-np.random.default_rng(n).exponential(size=blocks) / n))
            panel.hist(
                (maxima - loc) / scale,
                np.linspace(-3, 7, 51),
                weights=np.full(blocks, 5 / blocks),
                color="0.8",
            )
            panel.plot(z, limit.pdf(z))
            panel.set(title=f"{name}, n = {n:,}", yticks=[0, 0.2, 0.4])
            gaps[name, n] = float(np.max(np.abs(law.cdf(loc + scale * z) ** n - limit.cdf(z))))
    figure.supxlabel("Normalised maximum", size="medium")
    figure.supylabel("Density", size="medium")
    run.figure("convergence", figure)
    run.table("largest_gap_between_cdfs", pd.Series(gaps).unstack())


def hill_plots(run):
    """Hill is unchanged by scale, but a shift bends its path until no stretch of it is flat."""
    x, shifts = laws.Frechet(1).sample(0, (10_000,)), (0, 5, 10)
    figure, panels = plt.subplots(1, 3, figsize=(11, 3.4), layout="constrained", sharey=True)
    for shift, panel in zip(shifts, panels, strict=True):
        evt.plot.hill(x + shift, range(10, 3000), level=0.9, label="Hill", ax=panel)
        evt.plot.hill(
            x + shift, range(10, 3000), method="moment", level=0.9, label="Moment", ax=panel
        )
        panel.axhline(1, color="0.3", linestyle="--", linewidth=0.8)
        panel.set(title=f"Frechet 1, shifted by {shift}", ylim=(0.4, 1.4))
        panel.label_outer()
    panels[0].legend(frameon=False, loc="lower left")
    run.figure("hill_plots", figure)
    at_500 = {shift: float(evt.hill(x + shift, 500).value) for shift in shifts}
    run.table("hill_at_500", pd.Series(at_500, name="shape").rename_axis("shift").to_frame())


def exercise(run, n, replicates):
    def replicate(key, alpha):
        return evt.fit_gpd(laws.Frechet(alpha).sample(key, (n,)), k=n // 50).return_level(2000)

    alphas = np.array([1.1, 3, 10])
    truth = laws.Frechet(alphas).isf(5e-4)
    study = evt.simulate(
        replicate,
        0,
        replicates,
        scenarios={"alpha": alphas},
        keep_draws=True,
        truth=lambda alpha: laws.Frechet(alpha).isf(5e-4),
    )
    low, high = np.quantile(study.draws, [0.05, 0.95], axis=-1)
    columns = {
        "truth": truth,
        "5%": low,
        "95%": high,
        "mse": study.mse,
        "relative rmse": study.mse**0.5 / truth,
        "coverage": study.coverage,
    }
    run.table("exercise_2.1", pd.DataFrame(columns, pd.Index(alphas, name="alpha")))
    if not run.quick:
        x = laws.Frechet(3).sample(0, (n,))
        run.figure("stability", evt.plot.parameter_stability(x, np.linspace(1, 9, 41))[0].figure)


with reproduction("clemencon_sabourin", __doc__) as run:
    convergence(run, {"Pareto 4": PARENTS["Pareto 4"]} if run.quick else PARENTS, 20_000)
    hill_plots(run)
    exercise(run, *((10_000, 400) if run.quick else (100_000, 100)))
