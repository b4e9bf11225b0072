"""A trial's plot and report."""

import html
import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import lrbayes as lb

DATA = lb.datasets.trial(120)


@pytest.fixture(autouse=True)
def _closing():
    yield
    plt.close("all")


def trial_of(data=DATA, reference="placebo", **options):
    columns = {"subject": "patient", "visit": "week", "outcome": "change", "arm": "arm"}
    return lb.Trial(data, **columns, reference=reference, covariates="baseline", random_seed=1, **options)


def test_the_paths_are_the_means_at_the_visits():
    trial = trial_of()
    ax = trial.plot("copy_reference", method="jackknife")
    means = trial.means("copy_reference", method="jackknife")
    for line, name in zip(ax.lines, ax.get_legend().get_texts(), strict=True):
        np.testing.assert_allclose(line.get_ydata(), means.loc[means["arm"] == name.get_text(), "estimate"])
    assert ax.get_xticks().tolist() == [2, 4, 8, 12]


def test_an_undefined_strategy_is_skipped_unless_it_is_asked_for():
    data = DATA.assign(week="Week " + DATA["week"].astype(str))
    trial = trial_of(data, events=pd.DataFrame({"patient": ["002"], "week": ["Week 2"]}))
    axes = trial.plot(method="jackknife")
    assert len(axes) == 4 and len({ax.get_ylim() for ax in axes}) == 1
    assert [tick.get_text() for tick in axes[0].get_xticklabels()] == ["Week 2", "Week 4", "Week 8", "Week 12"]
    with pytest.raises(lb.DataError, match="no last mean"):
        trial.plot("last_mean")


@pytest.mark.parametrize("effect", [0.0, -8.0])
def test_the_default_grid_reaches_the_tipping_point(effect, tmp_path):
    trial = trial_of(lb.datasets.trial(120, effect))
    trial.report(tmp_path / "page.html", m=20)
    page = html.unescape((tmp_path / "page.html").read_text())
    delta = float(re.search(r"changes when (\S+) is added in 'drug'", page)[1])
    last = trial.effects(m=20, deltas={"drug": delta}).iloc[-1]
    assert min(abs(last["lower"]), abs(last["upper"])) < 0.05
    assert "data augmentation" in page and "maximum likelihood" not in page and page.count("<img") == 2


def test_the_page_is_true_of_its_options_and_text_stays_text(tmp_path):
    odd = "<script>$\\oops$"
    events = pd.DataFrame({"patient": ["002", "004"], "week": [2, 4], "strategy": [None, "copy_increments"]})
    trial = trial_of(DATA.replace({"drug": odd}), events=events, covariance="by_arm")
    trial.report(tmp_path / "page.html", "jump_to_reference", 5, method="jackknife", deltas={odd: [0, 5]})
    page = (tmp_path / "page.html").read_text()
    assert "<script" not in page and "&lt;script" in page and "data augmentation" not in page
    assert "jump to reference for 1 subject and copy increments for 1 subject" in page
    for phrase in ("maximum likelihood", "Each arm had its own", "Its fit left out", "Not shown: last mean"):
        assert phrase in page


def test_a_complete_trial_has_nothing_to_tip(tmp_path):
    complete = DATA[DATA.groupby("patient")["week"].transform("size") == 4]
    trial_of(complete).report(tmp_path / "page.html", m=5)
    page = (tmp_path / "page.html").read_text()
    assert "No subject has an intercurrent event" in page and page.count("<img") == 1


def test_a_report_that_fails_leaves_the_old_file(tmp_path):
    path = tmp_path / "page.html"
    path.write_text("old")
    with pytest.raises(lb.ModelError, match="no arm 'other'"):
        trial_of().report(path, deltas={"other": [0, 1]})
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]
