"""Figures of a simulation study."""

from typing import Any

import jax
import numpy as np

from jaxevt.plot.canvas import GUIDE, K_LABEL, axes, plain
from jaxevt.study.tally import Study


def bias_and_mse(
    study: Study, x: Any, *, scenario: Any = (), xlabel: str = "$k$", ax: Any = None
) -> Any:
    """Each output's bias and mean squared error against `x`, on two axes.

    Args:
        study: A study with `truth`, whose outputs are paths as long as `x`.
        x: What the paths run over, such as k or the values of a scenario.
        scenario: The index of the scenario to show, if `x` is not the scenario.
        xlabel: The name of `x`.
        ax: Two axes.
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
        panel.set(xlabel=K_LABEL if xlabel == "$k$" else xlabel, ylabel=label)
        panel.margins(x=0)
    panels[0].axhline(0, **GUIDE)
    panels[1].set_yscale("log")
    if len(errors) > 1:
        panels[1].legend(frameon=False, fontsize="small")
    return panels
