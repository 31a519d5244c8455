"""The numbers of exceedances over the threshold figures, against counts in NumPy."""

import itertools

import numpy as np
import pytest

import jaxevt as evt
from jaxevt import plot
from tests.support.checks import close, ignore_rounding
from tests.support.data import gpd_draws

pytestmark = pytest.mark.slow
WHOLE = np.where(np.arange(400) % 17 == 0, np.nan, np.round(gpd_draws(400)))
LEVELS = np.array([1.0, 2, 3, 4])


def ticks(ax, row=0):
    """The threshold that lies under each tick as it is drawn, and the count written there."""
    ax.figure.canvas.draw()
    top = ax.child_axes[row]
    pixels = top.transData.transform([(place, 0) for place in top.get_xticks()])
    counts = [int(text.get_text().replace(",", "")) for text in top.get_xticklabels()]
    return ax.transData.inverted().transform(pixels)[:, 0].round(9), counts


def over(x, levels):
    return [np.sum(x > level) for level in levels]


@pytest.mark.parametrize(("sign", "tail"), [(1, "upper"), (-1, "lower")])
def test_ties_gaps_and_rounding_noise_are_no_exceedances(sign, tail):
    x = 0.1 * WHOLE  # 3 * 0.1 is above 0.3
    ax = plot.mean_residual_life(sign * x, sign * LEVELS / 10, tail=tail)
    levels, counts = ticks(ax)
    close(levels[::sign], sign * LEVELS / 10)
    assert counts[::sign] == over(WHOLE, LEVELS) != over(x, LEVELS / 10)
    close(ax.lines[0].get_ydata()[2], np.mean(x[WHOLE > 3]) - 0.3)
    assert ax.child_axes[0].get_xlabel() == "Number of exceedances"


def test_rounded_values_are_counted_where_the_threshold_moves_to():
    for panel in plot.parameter_stability(-WHOLE, -LEVELS, resolution=1, tail="lower"):
        levels, counts = ticks(panel)
        close(levels[::-1], -LEVELS - 0.5)
        assert counts[::-1] == over(WHOLE, LEVELS)


def test_a_threshold_inside_a_censored_interval_has_no_count():
    cells = evt.Censored(WHOLE - 0.5, WHOLE + 0.5)
    levels, counts = ticks(plot.parameter_stability(cells, [0.5, 1.5, 3, 4.5])[1])
    close(levels, [0.5, 1.5, 4.5])
    assert counts == over(WHOLE, levels)


@ignore_rounding
def test_runs_count_cluster_peaks_even_where_too_few_are_left_to_fit():
    x = np.nan_to_num(WHOLE)
    _, shape = plot.parameter_stability(x, np.linspace(2, x.max() - 1, 4), run=3)
    shape.set_xlim(2, x.max())
    levels, counts = ticks(shape)
    assert counts == [1 + np.sum(np.diff(np.flatnonzero(x > u)) > 3) for u in levels]
    assert len(counts) == 4
    assert shape.child_axes[0].get_xlabel() == "Number of cluster peaks"


def test_the_counts_follow_a_zoom_and_a_log_scale():
    ax = plot.mean_residual_life(WHOLE)
    for change in ({}, {"xlim": (6, 3)}, {"xscale": "log", "xlim": (1, 20)}):
        ax.set(**change)
        levels, counts = ticks(ax)
        assert len(counts) > 3
        assert counts == over(WHOLE, levels)


def test_each_curve_has_its_own_row_until_there_are_too_many():
    ax = plot.mean_residual_life(WHOLE)
    plot.mean_residual_life(5 * WHOLE, ax=ax).set_title("Both")
    texts = [ax.title]
    for row, x in enumerate((WHOLE, 5 * WHOLE)):
        levels, counts = ticks(ax, row)
        assert counts == over(x, levels)
        top = ax.child_axes[row]
        own = [top.xaxis.label, *top.get_xticklabels()]
        assert {text.get_color() for text in own} == {ax.lines[row].get_color()}
        texts += own
    for first, second in itertools.combinations(texts, 2):
        assert not first.get_window_extent().overlaps(second.get_window_extent())
    for _ in range(2):
        plot.mean_residual_life(WHOLE, ax=ax)
    assert not any(top.get_visible() for top in ax.child_axes)
