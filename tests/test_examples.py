import runpy
import sys

import numpy as np
import pandas as pd
import pytest

from tests.support.checks import close, directional_difference
from tests.support.data import port_pirie
from tests.support.processes import ROOT


def run(name, *arguments, as_script=True):
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(ROOT / "examples")
        patch.setattr(sys, "argv", [name, *map(str, arguments)])
        return runpy.run_path(
            str(ROOT / "examples" / f"{name}.py"), run_name="__main__" if as_script else name
        )


@pytest.mark.parametrize(
    ("name", "table", "row", "column", "low", "high"),
    [
        ("goegebeur_guillou", "least_mse_in_thousandths", 0, "Hill", 3, 30),
        ("cissokho", "table_4.2", 0, "50", 0.3, 0.75),
        ("di_bernardino", "wave_surge", 0, "cdf at k = 50", 1.004, 1.005),
        ("clemencon_sabourin", "exercise_2.1", 1, "relative rmse", 0.01, 0.3),
    ],
)
@pytest.mark.long
def test_reproductions(tmp_path, name, table, row, column, low, high):
    run(name, "--quick", "--output", tmp_path)
    assert list(tmp_path.glob("*.png"))
    assert low < pd.read_csv(tmp_path / f"{table}.csv").loc[row, column] < high


def test_the_network_learns_the_quantiles():
    _, learned, true = run("neural_gpd", as_script=False)["learned_and_true_quantiles"]()
    close(learned, true, 0.2)


def test_influence():
    example, highest = run("influence", as_script=False), np.eye(65)[port_pirie().argmax()]
    expected = directional_difference(example["hundred_year_level"], port_pirie(), highest)
    close(example["influence"](port_pirie()) @ highest, expected, 1e-5)


@pytest.mark.slow
def test_reinsurance_says_that_its_claims_are_simulated(capsys):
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
