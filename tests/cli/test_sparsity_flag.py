"""--sparsity."""

import pytest
from helpers import correlated, holed

import lrbayes as lb
from lrbayes.cli import main

RUN = ["impute", "table.csv", "--sparsity", "features", "-m", "2", "--seed", "1", "-q", "-o", "out.csv"]


@pytest.fixture(autouse=True)
def _table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    holed(correlated()).to_csv("table.csv", index=False)


def test_the_flag_reaches_the_model():
    assert main([*RUN, "--model", "fa", "--draws", "10", "--tune", "10", "--chains", "1", "--save", "fit.nc"]) == 0
    assert lb.load("fit.nc").model.sparsity == "features"


@pytest.mark.parametrize("model", ["auto", "ppca", "normal"])
def test_other_models_refuse_it(model, capsys):
    assert main([*RUN, "--model", model]) == 1
    assert "--sparsity" in capsys.readouterr().err
