"""Figures of a simulation study."""

import jax
import numpy as np
import numpy.typing as npt

from jaxevt.plot.canvas import GUIDE, Panels, axes, plain
from jaxevt.study.tally import Study


def bias_and_mse(
    study: Study,
    x: npt.ArrayLike,
    *,
    scenario: int | tuple[int, ...] = (),
    xlabel: str = "$k$",
    ax: Panels | None = None,
) -> np.ndarray:
    """Draws the bias and the mean squared error of each estimator in a simulation study.

    Use it to see which estimator does best, and at which number of exceedances. The bias is the
    mean of the estimate less the truth, and the mean squared error is the mean of its square. Each
    output of the study is a curve, with a band of two simulation standard errors either way.

    Args:
        study: A result of `simulate` with `truth`, whose outputs are paths as long as `x`.
        x: What the paths run over, such as numbers of exceedances or the values of a scenario.
        scenario: The index of the scenario to show, if `x` is not the scenario.
        xlabel: The name of `x`, which may hold Matplotlib's mathematics.
        ax: Two Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        An array of two axes, for the bias and, on a log scale, the mean squared error.

    Example:
        >>> def replicate(key, n):
        ...     return evt.hill(evt.distributions.Pareto(2.0).sample(key, (n,)), k=50)
        >>> study = evt.simulate(replicate, 0, 2000, truth=0.5, scenarios={"n": [100, 500]})
        >>> panels = evt.plot.bias_and_mse(study, [100, 500], xlabel="Sample size")
        >>> [panel.get_ylabel() for panel in panels]
        ['Bias', 'Mean squared error']
    """
    if not jax.tree.leaves(study.bias):
        raise ValueError("the study has no bias to show: pass truth= to simulate")
    panels = axes(ax, 1, 2)
    for panel, name, label in zip(
        panels, ("bias", "mse"), ("Bias", "Mean squared error"), strict=True
    ):
        errors = jax.tree.leaves(getattr(study, f"{name}_se"))
        curves = zip(jax.tree.leaves_with_path(getattr(study, name)), errors, strict=True)
        for style, ((path, values), se) in enumerate(curves):
            values, se = values[scenario], se[scenario]
            if values.shape != np.shape(x):
                raise ValueError(
                    f"an output has shape {values.shape} and x {np.shape(x)}: pass scenario="
                )
            output = plain(jax.tree_util.keystr(path, simple=True, separator=" "))
            dashes = ("-", "--", "-.", ":")[style % 4]
            (line,) = panel.plot(x, values, label=output, linestyle=dashes, linewidth=1.4)
            panel.fill_between(
                x, values - 2 * se, values + 2 * se, color=line.get_color(), alpha=0.2, linewidth=0
            )
        panel.set(xlabel=xlabel, ylabel=label)
        panel.margins(x=0)
    panels[0].axhline(0, **GUIDE)
    panels[1].set_yscale("log")
    if len(errors) > 1:
        panels[1].legend(frameon=False, fontsize="small")
    return panels
