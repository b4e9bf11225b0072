"""Trial files as they come."""

import numpy as np
import pandas as pd
import pytest

import lrbayes as lb

DATA = lb.datasets.trial(60)
COLUMNS = {"subject": "patient", "visit": "week", "outcome": "change", "arm": "arm", "reference": "placebo"}


def trial_of(data, **arguments):
    return lb.Trial(data, **(COLUMNS | {"covariates": ["baseline"], "random_seed": 1} | arguments))


def effects(data, **arguments):
    return trial_of(data, **arguments).effects("jump_to_reference", method="jackknife")[["estimate", "std_error"]]


WORDS = {2: "early", 4: "a month", 8: "late", 12: "end"}
SAME = {
    "shuffled": (DATA.sample(frac=1, random_state=0), {}),
    "numbered labels": (DATA.assign(week="Week " + DATA["week"].astype(str)).sort_values("week"), {}),
    "words in order": (DATA.assign(week=DATA["week"].map(WORDS)), {"visits": list(WORDS.values())}),
    "ordered categories": (DATA.assign(week=pd.Categorical(DATA["week"].map(WORDS), WORDS.values(), True)), {}),
    "a baseline in one row": (DATA.assign(baseline=DATA["baseline"].where(DATA["week"] == 2)), {}),
    "numbered arms": (DATA.assign(arm=1 * (DATA["arm"] == "drug")), {"reference": 0}),
    "rows for missed visits": (trial_of(DATA)._data.long, {}),
}


@pytest.mark.parametrize(("data", "arguments"), SAME.values(), ids=SAME)
def test_the_layout_changes_no_result_and_is_left_as_it_is(data, arguments):
    before = data.copy()
    assert np.allclose(effects(data, **arguments), effects(DATA))
    assert data.equals(before)


def test_completed_trials_keep_identifiers_and_observed_values():
    data = DATA.assign(site=DATA["patient"].str[-1].replace({"1": "01"}), note=np.arange(len(DATA)))
    table = trial_of(data).imputations(m=2)[0]
    assert len(table) == 240
    assert table.drop(columns="note").notna().all(axis=None)
    assert table.dropna().reset_index(drop=True).astype({"note": int}).equals(data)


def edited(column, row, value):
    return DATA.assign(**{column: DATA[column].mask(DATA.index == row, value)})


def of_first(column, value):
    return DATA.assign(**{column: DATA[column].mask(DATA["patient"] == "001", value)})


def event(*line):
    return {"events": pd.DataFrame([line])}


FAULTS = {
    "repeated.*'001' at 2": (pd.concat([DATA, DATA[:1]]), {}),
    "'001' is in two arms": (edited("arm", 0, "drug"), {}),
    "reference arm 'Placebo'.*'drug', 'placebo'": (DATA, {"reference": "Placebo"}),
    "order of the visits in 'week'.*visits=": (DATA.assign(week=DATA["week"].map(WORDS)), {}),
    "order of the visits": (
        DATA.assign(week=DATA["week"].map({2: "Day 14", 4: "Week 4", 8: "Week 8", 12: "Week 12"})),
        {},
    ),
    "'baseline' is missing for subject '001'": (of_first("baseline", np.nan), {}),
    "'baseline' changes.*'001'": (edited("baseline", 0, 99), {}),
    "'patient' is missing in row 3": (edited("patient", 3, None), {}),
    "same for everyone at visit 2": (DATA.assign(change=DATA["change"].mask(DATA["week"] == 2, 0)), {}),
    "At visit 12": (DATA.query("week < 12 or arm == 'drug'"), {}),
    "subject 1, whom the trial lacks": (DATA, event(1, 4)),
    "the visit 5": (DATA, event("001", 5)),
    "'001' has an event before the first visit": (DATA, event("001", 2, "last_mean")),
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_fault_is_named(message):
    data, arguments = FAULTS[message]
    with pytest.raises(lb.DataError, match=message):
        effects(data, **arguments)


@pytest.mark.parametrize("deltas", [{"Drug": 1}, {"drug": {5: 1}}, {"drug": [1, 2]}, 2.0, {"drug": "a"}])
def test_deltas_that_name_nothing_are_refused(deltas):
    with pytest.raises(lb.ModelError, match=r"delta|There is no"):
        trial_of(DATA).effects(deltas=deltas)
