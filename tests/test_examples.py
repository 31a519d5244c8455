import runpy
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from jaxevt import copulas
from tests.support.checks import close, directional_difference
from tests.support.data import port_pirie
from tests.support.optional import skip_without_imports_of
from tests.support.processes import ROOT

pytestmark = pytest.mark.slow


def run(name, *arguments, as_script=True):
    script = ROOT / "examples" / f"{name}.py"
    skip_without_imports_of(script.read_text("utf-8"))
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(ROOT / "examples")
        patch.setattr(sys, "argv", [name, *map(str, arguments)])
        return runpy.run_path(str(script), run_name="__main__" if as_script else name)


def reproduced(name, table, folder):
    run(name, "--quick", "--output", folder)
    assert list(folder.glob("*.png"))
    return pd.read_csv(folder / f"{table}.csv")


@pytest.mark.long
def test_goegebeur_guillou(tmp_path):
    pairs = np.asarray(copulas.Frank(5).sample(1, (2000, 500)))
    joint = np.sort(-np.log(501 - stats.rankdata(pairs, axis=1).min(axis=-1)))[:, ::-1]
    hill = np.array([joint[:, :k].mean(axis=1) - joint[:, k] for k in range(5, 500, 45)])
    found = reproduced("goegebeur_guillou", "least_mse_in_thousandths", tmp_path).loc[0, "Hill"]
    close(found, 1000 * np.mean((hill - 0.5) ** 2, axis=1).min(), 0.15)


@pytest.mark.long
def test_cissokho(tmp_path):
    x = 1 + np.random.default_rng(0).pareto(4, (4000, 1000, 2))
    over = (x > 1.2 * np.sort(x[..., 0])[:, -51, None, None]) * 1.0
    share = 1.2**-4
    statistic = 50**0.5 * (np.linalg.eigvalsh(over.mT @ over / 50)[:, -1] - share)
    low, high = stats.norm.ppf(np.sqrt([0.025, 0.975]), scale=share * (1 - share))
    rate = np.mean((statistic < low) | (statistic > high))
    close(reproduced("cissokho", "table_4.2", tmp_path).loc[0, "50"], rate, 0, 0.05)


@pytest.mark.long
def test_di_bernardino(tmp_path):
    assert (
        1.004 < reproduced("di_bernardino", "wave_surge", tmp_path).loc[0, "cdf at k = 50"] < 1.005
    )


@pytest.mark.long
def test_beyond_the_data(tmp_path):
    run("beyond_the_data", "--quick", "--output", tmp_path)
    exact, ratios, _ = pd.read_csv(tmp_path / "pairs.csv").iloc[:, 1]
    close(float(exact), 2.3e-6)
    assert 0.4 < float(ratios.split()[0]) < 1.5


@pytest.mark.long
def test_clemencon_sabourin(tmp_path):
    x = np.sort(stats.invweibull(3).rvs((300, 10_000), random_state=0))[:, -201:]
    laws = [stats.genpareto.fit(row[1:], 0.3, floc=row[0]) for row in x]
    levels = np.array([stats.genpareto(*law).isf(5e-4 * 50) for law in laws])
    rmse = np.mean((levels / stats.invweibull(3).isf(5e-4) - 1) ** 2) ** 0.5
    found = reproduced("clemencon_sabourin", "exercise_2.1", tmp_path).loc[1, "relative rmse"]
    close(found, rmse, 0.2)


@pytest.mark.optimised
def test_the_network_learns_the_quantiles():
    _, learned, true = run("neural_gpd", as_script=False)["learned_and_true_quantiles"]()
    close(learned, true, 0.2)


def test_influence():
    example, highest = run("influence", as_script=False), np.eye(65)[port_pirie().argmax()]
    expected = directional_difference(example["hundred_year_level"], port_pirie(), highest)
    close(example["influence"](port_pirie()) @ highest, expected, 1e-5)


@pytest.mark.long
def test_reinsurance_says_that_its_claims_are_simulated(capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    run("reinsurance")
    printed = capsys.readouterr().out
    assert "simulated" in printed
    assert "stop_loss" in printed


def test_claims_files(tmp_path):
    read, path = run("reinsurance", as_script=False)["read_claims"], tmp_path / "claims.csv"
    path.write_text("Claims\n\n contents ;Building\n0;1,5\n;\n2,25;3\n", encoding="utf-16")
    close(read(path, ["Building", "Contents"], ",", None), [[1.5, 0], [3, 2.25]])
    with pytest.raises(ValueError, match="line 4 has '1,5'"):
        read(path, ["Building", "Contents"], ".", None)
    for rows, words in [("", "no claims"), ("1,2\n3,0\n4,2\n", "line 4 is the total")]:
        path.write_text("a,b\n" + rows)
        with pytest.raises(ValueError, match=words):
            read(path, ["a", "b"], ".", None)
