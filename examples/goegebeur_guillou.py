"""
Five estimators of eta
======================

The bias and error of estimators of how fast dependence fades, as in the simulations of Goegebeur
and Guillou (2013).
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from common import reproduction

import jaxevt as evt
from jaxevt import copulas

COPULAS = {
    "FGM -1": copulas.FGM(-1),
    "FGM -0.25": copulas.FGM(-0.25),
    "Frank 2": copulas.Frank(2),
    "Frank 5": copulas.Frank(5),
    "Ali-Mikhail-Haq -1": copulas.AliMikhailHaq(-1),
    "Gaussian -0.5": copulas.Gaussian(-0.5),
    "Gaussian 0.5": copulas.Gaussian(0.5),
}
MARGINS = ["pareto", "frechet"]


def study(names, k, replicates):
    def replicate(key, copula, margins):
        pairs = copula.sample(key, (500,))
        # A Gaussian copula has tau = 0, for which the paper takes a = 0.5.
        true_a = copula.eta * copula.tau + 0.5 * (copula.tau == 0)
        settings = {
            "unbiased, true a": {"a": true_a},
            "unbiased, a = 1": {},
            "Hill": {"method": "hill"},
            "extended Pareto": {"method": "epd"},
            "regression": {"method": "regression"},
        }
        return {name: evt.eta(pairs, k, margins=margins, **s).value for name, s in settings.items()}

    scenarios = {"copula": [COPULAS[name] for name in names], "margins": MARGINS}
    return evt.simulate(
        replicate, 0, replicates, scenarios=scenarios, truth=lambda copula, margins: copula.eta
    )


def spread_of_tau(sizes, replicates):
    rows = {}
    for n in sizes:
        pairs = copulas.Frank(5).sample(0, (replicates, n))
        tau = evt.second_order_tau(pairs, n // 20).value
        rows[n] = np.nanquantile(tau, [0.05, 0.25, 0.5, 0.75, 0.95])
    return pd.DataFrame(rows, ["5%", "25%", "50%", "75%", "95%"]).T.rename_axis("n")


with reproduction("goegebeur_guillou", __doc__) as run:
    names = ["Frank 5"] if run.quick else list(COPULAS)
    k = np.arange(5, 500, 45 if run.quick else 1)
    result, least = study(names, k, 400 if run.quick else 1000), {}
    for i, name in enumerate(names):
        figure, panels = plt.subplots(2, 2, figsize=(9, 6.4), layout="constrained")
        for j, margins in enumerate(MARGINS):
            bias, mse = evt.plot.bias_and_mse(
                result, k, scenario=(i, j), xlabel="Number of exceedances $k$", ax=panels[j]
            )
            bias.set(title=f"{name}, {margins.capitalize()} margins", ylim=(-0.3, 0.3))
            mse.set(ylim=(2e-4, 3))
            least[name, margins] = {key: 1000 * np.nanmin(v[i, j]) for key, v in result.mse.items()}
        mse.get_legend().remove()
        run.figure(name.lower().replace(" ", "_"), figure)
    run.table("least_mse_in_thousandths", pd.DataFrame(least).T)
    run.table("tau_of_frank_5", spread_of_tau([500] if run.quick else [500, 5000, 50_000], 500))
