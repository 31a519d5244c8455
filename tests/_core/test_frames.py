import sys

import jax
import pandas as pd
import pytest

import jaxevt as evt
from tests.support.checks import close
from tests.support.data import gev_draws

FRAME = pd.DataFrame(gev_draws((60, 2)), columns=["<b>Oslo</b>", "Bergen"]).convert_dtypes()


def test_names_reach_fits_and_what_follows_from_them():
    fit = evt.fit_gev(FRAME)
    table = fit.to_frame()
    close(
        table.loc["Bergen", ["shape", "shape_se"]].astype(float),
        [fit.params.shape[1], fit.se.shape[1]],
    )
    assert table["status"].tolist() == ["OK", "OK"]
    levels = fit.return_level([10, 100])
    assert levels.to_frame().loc[("Bergen", 100), "value"] == levels.value[1, 1]
    assert evt.hill(FRAME, k=[5, 9]).to_frame().index.names == [None, "k"]
    assert jax.tree.structure(fit) == jax.tree.structure(evt.fit_gev(FRAME.to_numpy(float).T))


def test_intervals_and_summaries_have_the_names():
    fit = evt.fit_gev(FRAME)
    interval = fit.return_level([10, 100]).interval()
    assert interval.to_frame().loc[("Bergen", 10), "upper"] == interval.upper[1, 0]
    assert fit.summary().splitlines()[3].startswith("Bergen")


def test_labelled_arguments_are_matched_by_label():
    levels = FRAME.median()
    close(
        evt.mean_residual_life(FRAME, levels[::-1]).value, (FRAME - levels)[levels < FRAME].mean()
    )
    with pytest.raises(ValueError, match="lacks \\['Bergen'\\]"):
        evt.fit_gpd(FRAME, levels.rename({"Bergen": "Bodo"}))


def test_pairs_are_named_and_a_table_is_not_a_batch():
    table = evt.pairwise(evt.kendall_tau, FRAME).to_frame()
    close(table["value"].unstack().loc[FRAME.columns, FRAME.columns], FRAME.corr("kendall"))
    assert evt.eta(FRAME, [10, 20]).to_frame().index.tolist() == [10, 20]


def test_names_stay_text_in_html():
    html = evt.fit_gev(FRAME)._repr_html_()
    assert "&lt;b&gt;Oslo" in html
    assert "<b>" not in html


def test_a_missing_extra_gives_the_install_line(monkeypatch):
    fit = evt.fit_gev(FRAME)
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[pandas\]"'):
        fit.to_frame()
    assert "Bergen" in fit._repr_html_()
