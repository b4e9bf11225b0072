"""``lrbayes trial``."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import lrbayes as lb
from lrbayes._trials.events import STRATEGIES
from lrbayes.cli import main
from lrbayes.cli._arguments import TRIAL_STRATEGIES

COLUMNS = {"subject": "patient", "visit": "week", "outcome": "change", "arm": "arm"}
COMMAND = ["trial", "trial.csv", *(word for flag, name in COLUMNS.items() for word in (f"--{flag}", name))]
JUMP = ["--strategy", "jump_to_reference", "--method", "jackknife"]


@pytest.fixture(autouse=True)
def data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame = lb.datasets.trial(120)
    frame.to_csv("trial.csv", index=False)
    return frame


def assert_written(flags, expected):
    assert main([*COMMAND, *flags, "-o", "out.csv"]) == 0
    numbers = ["estimate", "std_error"]
    np.testing.assert_allclose(pd.read_csv("out.csv")[numbers], expected[numbers], rtol=1e-6)


def jumping(data, **options):
    return lb.Trial(data, **COLUMNS, reference="placebo", **options).effects("jump_to_reference", method="jackknife")


def test_the_flags_reach_the_trial(data):
    trial = lb.Trial(data, **COLUMNS, reference="placebo", covariates="baseline", covariance="by_arm", random_seed=3)
    flags = "--reference placebo --covariates baseline --covariance by_arm --seed 3 -m 7 --strategy copy_reference"
    assert_written(flags.split(), trial.effects("copy_reference", 7))
    assert TRIAL_STRATEGIES == STRATEGIES


@pytest.mark.parametrize(("codes", "reference"), [((0, 1), "0"), ((0.0, 1.0), "0"), (("01", "1"), "01")])
def test_the_reference_matches_a_coded_arm(codes, reference, data):
    coded = data["arm"].map(dict(zip(["placebo", "drug"], codes, strict=True)))
    data.assign(arm=coded).to_csv("trial.csv", index=False)
    assert_written(["--reference", reference, *JUMP], jumping(data))


@pytest.mark.parametrize("names", [["patient", "week"], ["who", "when"]])
@pytest.mark.parametrize("patients", [["002", "010"], ["102", "110"]])
def test_the_events_identifiers_match_the_trials(names, patients, data):
    events = pd.DataFrame({names[0]: patients, names[1]: [4, 8], "strategy": ["last_mean", None]})
    events.to_csv("events.csv", index=False)
    assert_written(["--reference", "placebo", "--events", "events.csv", *JUMP], jumping(data, events=events))


def test_visits_that_cannot_be_ordered_are_asked_for(data, capsys):
    data.assign(week=data["week"].map({2: "early", 4: "mid", 8: "late", 12: "end"})).to_csv("trial.csv", index=False)
    assert main([*COMMAND, "--reference", "placebo", *JUMP]) == 1
    assert "--visits" in capsys.readouterr().err
    assert_written(["--reference", "placebo", "--visits", "early,mid,late,end", *JUMP], jumping(data))


def test_it_prints_the_effects_and_writes_a_report(data, capsys):
    assert main([*COMMAND, "--reference", "placebo", *JUMP, "-m", "5", "--report", "page.html"]) == 0
    printed = float(capsys.readouterr().out.splitlines()[-1].split()[2])
    assert printed == pytest.approx(jumping(data)["estimate"].iloc[-1], abs=0.01)
    assert "jump to reference for" in Path("page.html").read_text()


def test_bad_input_is_named_and_the_events_are_not_overwritten(capsys):
    assert main([*COMMAND, "--reference", "control"]) == 1
    assert "'control' is not in 'arm'" in capsys.readouterr().err
    Path("events.csv").write_text("patient,week\n002,4\n")
    assert main([*COMMAND, "--reference", "placebo", "--events", "events.csv", "-o", "events.csv"]) == 1
    assert Path("events.csv").read_text() == "patient,week\n002,4\n"
