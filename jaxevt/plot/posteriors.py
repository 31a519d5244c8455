"""The figure of a posterior."""

from typing import cast

import numpy as np
from matplotlib.axes import Axes

from jaxevt._core.inputs.censored import Censored
from jaxevt._core.pytree import Data, PyTree
from jaxevt._core.status import Status, unreported
from jaxevt.plot.canvas import DOTS, against_periods, axes, name_of
from jaxevt.plot.fits import draw_band, record_at_point, with_its_data
from jaxevt.univariate.bayes.draws import Posterior
from jaxevt.univariate.fitted.fit import Fit
from jaxevt.univariate.fitted.model_fit import ModelFit


def posterior(
    result: Posterior,
    x: Data | Censored | None = None,
    *,
    period: Data | None = None,
    level: float = 0.95,
    covariates: PyTree = None,
    at: Data | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draws the return levels of a Bayesian fit, with their credible band and the data.

    The solid curve is the posterior median of each level. The dashed one is the predictive level,
    which allows for the doubt about the parameters, and so lies further out at long periods. The
    axis says what the periods count.

    Args:
        result: The `Posterior` of one series, whose status is `OK`.
        period: The return periods of the curves. By default they reach ten times as far as the
            record.
        level: The posterior probability that the band holds at each period.
        x, covariates, at: As for `return_levels`.
        ax: The Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Example:
        >>> fit = evt.fit_gev(evt.GEV(100, 20, 0.1).sample(0, (40,)))
        >>> belief = evt.posterior(fit, prior={"shape": evt.distributions.Normal(0.1, 0.15)})
        >>> ax = evt.plot.posterior(belief, period=[10, 100])
        >>> [text.get_text() for text in ax.get_legend().get_texts()]
        ['Median', 'Predictive', '95% credible interval']
    """
    if not isinstance(result, Posterior) or result.status.ndim or result.status != Status.OK:
        raise ValueError("a figure shows the Posterior of one series, whose status is OK")
    fit = cast(Fit | ModelFit, result.fit)
    if fit.converged:
        at, periods, observed, title = record_at_point(with_its_data(fit, x, covariates), at)
    else:  # the data has no place without an estimate
        periods, observed, title = np.array([1.1, float(fit.n)]), np.full(2, np.nan), ""
    if period is None:
        period = np.geomspace(
            periods[0] * (1 + 0.5 * fit.model._family.has_rate), 10 * periods[-1], 40
        )
    with unreported():
        levels = result.return_level(period, at=at)
        predictive = result.predictive_level(period, at=at)
    ax = axes(ax)
    ax.semilogx(period, levels.value, color="C0", linewidth=1.4, label="Median")
    ax.plot(period, predictive.value, color="C1", linewidth=1.2, linestyle="--", label="Predictive")
    ax.plot(periods, observed, **DOTS)
    shown, label = np.append(predictive.value, observed), f"{100 * level:g}% credible interval"
    draw_band(ax, period, levels.interval(level), shown, label=label)
    corner = "upper left" if fit.model.sign > 0 else "lower left"
    ax.legend(frameon=False, fontsize="small", loc=corner)
    ax.set_title(title)
    name = name_of(fit._observations if x is None else x, "Return level")
    return against_periods(ax, fit, period, name)
