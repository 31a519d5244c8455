"""The figure of intensity against duration."""

import numpy as np
from matplotlib.axes import Axes

from jaxevt._core.inputs.arrays import as_float
from jaxevt._core.pytree import Data
from jaxevt._core.status import unreported
from jaxevt.jobs.idf import IDFFit
from jaxevt.plot.canvas import DOTS, SMALL, axes, period_label, plain_log_ticks, ticker
from jaxevt.plot.fits import check_single


def _in_words(hours: float) -> str:
    if hours < 1:
        return f"{60 * hours:.3g} min"
    return f"{hours / 24:.3g} d" if hours > 24 and hours % 24 == 0 else f"{hours:.3g} h"


def idf(
    fit: IDFFit, *, period: Data = (2, 10, 100), level: float | None = 0.95, ax: Axes | None = None
) -> Axes:
    """Draws rainfall intensity against duration, with a curve for each return period.

    These are the intensity-duration-frequency curves, on log axes. Circles are the data's own
    quantiles, for the periods that are no longer than the record. They lie near their curve if the
    model fits. The legend says what the periods count.

    Args:
        fit: The result of `fit_idf` for one site.
        period: The return periods, one for each curve.
        level: The confidence level of the bands, which are profile-likelihood intervals. None
            leaves them out.
        ax: The Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Example:
        >>> hours = np.array([0.25, 1, 6, 24])
        >>> maxima = evt.GEV(20, 6, 0.1).sample(0, (50, 4)) * hours**-0.7
        >>> curves = evt.fit_idf(maxima, hours, fixed={"delta": 0})
        >>> ax = evt.plot.idf(curves, period=[10, 100], level=None)
        >>> print(ax.get_legend().get_title().get_text())
        Return period (years)
    """
    if not isinstance(fit, IDFFit):
        raise TypeError(f"fit must come from jaxevt.fit_idf, but got {type(fit).__name__}")
    check_single(fit.fit)
    periods = np.sort(np.ravel(as_float(period, "period")))[::-1]
    durations = np.array(fit.durations)
    hours, ax = np.geomspace(durations.min(), durations.max(), 16), axes(ax)
    with unreported():
        levels = np.asarray((found := fit.return_level(periods, hours)).value)
        bounds = None if level is None else np.array(found.interval(level))
    records = [column[~np.isnan(column)] for column in np.asarray(fit._maxima).T]
    for i, each in enumerate(periods):
        ax.loglog(hours, levels[:, i], color=f"C{i}", linewidth=1.4, label=f"{each:g}")
        if bounds is not None:
            ax.fill_between(hours, *bounds[..., i], color=f"C{i}", alpha=0.2, linewidth=0)
        own = [
            np.quantile(x, 1 - 1 / each, method="weibull") if each <= x.size + 1 else np.nan
            for x in records
        ]
        ax.plot(durations, own, **DOTS | {"color": f"C{i}"})
    # Of durations that crowd together, only the first is written.
    ticks, room = [durations.min()], (durations.max() / durations.min()) ** 0.14
    for each in np.sort(durations):
        ticks += [each] * int(each > room * ticks[-1])
    ax.set_xticks(ticks, map(_in_words, ticks))
    ax.xaxis.set_minor_locator(ticker.NullLocator())
    plain_log_ticks(ax.yaxis)
    ax.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    ax.grid(color="0.92", which="both")
    ax.set(xlabel="Duration", ylabel="Intensity (per hour)", axisbelow=True)
    title = period_label(fit.fit) + ("" if level is None else f",\nwith {100 * level:g}% intervals")
    ax.legend(title=title, loc="upper right", **SMALL)
    return ax
