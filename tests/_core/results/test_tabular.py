import sys

import jax
import pandas as pd
import pytest

import jaxevt as evt
from tests.support.checks import close
from tests.support.data import gev_draws, wave_surge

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


def test_covariates_print_under_their_names():
    design = pd.DataFrame(gev_draws((60, 2), seed=1), columns=["<i>soi", "nao"])
    fit = evt.fit_gev(FRAME["Bergen"], covariates={"loc": design, "scale": design["nao"]})
    for text in (repr(fit), fit.summary()):
        assert all(name in text for name in ("loc slope <i>soi", "log scale slope nao"))
    assert "slopes_loc_&lt;i&gt;soi" in fit._repr_html_()
    table = fit.to_frame()
    close(table[["slopes_loc_nao", "slopes_loc_1"]], [[fit.slopes["loc"].value[1]] * 2])
    assert fit.slopes["loc"].to_frame().index.tolist() == ["<i>soi", "nao"]


def test_results_print_as_tables():
    hill = evt.hill(FRAME, [5, 9])
    assert repr(hill).splitlines()[1].split() == ["k", "value", "se", "status"]
    cells = ["Bergen", "9", f"{hill.value[1, 1]:.5g}", f"{hill.se[1, 1]:.5g}", "OK"]
    assert repr(hill).splitlines()[-1].split() == cells
    assert repr(evt.Estimate(1.5, 0.25)).split()[-3:] == ["1.5", "0.25", "OK"]
    assert "and 30 more rows" in repr(evt.hill(FRAME, range(5, 30)))

    def statistic(x):
        return {"mean": x.mean(), "ends": x[:2]}

    result = evt.bootstrap(statistic, FRAME, replicates=49)
    close(result.to_frame()["mean_value"], FRAME.mean().astype(float))
    alone = repr(evt.bootstrap(statistic, FRAME["Bergen"], replicates=9)).splitlines()
    assert [line.split()[0] for line in alone[1:]] == ["value", "ends_0", "ends_1", "mean"]
    for shown in (hill.interval(), result, result.interval()):
        assert "Bergen" in repr(shown)
        assert "Array" not in repr(shown)


def test_abstract_results_print():
    assert "ShapeDtypeStruct" in repr(jax.eval_shape(lambda x: evt.hill(x, 5), gev_draws(60)))


@pytest.mark.slow
def test_joint_fits_print_their_parameters_and_columns():
    pairs = pd.DataFrame(wave_surge(), pd.date_range("1971", periods=2894), ["wave", "surge"])
    fit, free = evt.fit_bivariate_gpd(pairs, [6.08, 0.322]), evt.fit_bivariate_tail(pairs, 100)
    assert f"{fit.copula.alpha:.5g}" in repr(fit)
    for model in (fit, free):
        assert ["scale", "surge", f"{model.margins.scale[1]:.5g}"] in [
            line.split()[:3] for line in repr(model).splitlines()
        ]
        assert "scale_surge" in model._repr_html_()
        with pytest.warns(evt.RecordWarning, match="count observations"):
            model.return_period(9, 0.6)
