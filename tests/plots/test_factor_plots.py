"""The plots of factors by block, top features and labelled scores, and the report on a sparse fit."""

import html

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import quick

import lrbayes as lb

pytestmark = pytest.mark.filterwarnings("ignore::lrbayes.ConvergenceWarning", "ignore::lrbayes.DataWarning")
ODD = r"_$\oops$"
ROWS = pd.Index([f"s{row}" for row in range(90)])
GROUP = pd.Series(["a", "b", ODD] * 30, ROWS, name=ODD)


def simulated(width=8):
    """One factor in both blocks, and one in the second alone."""
    rng = np.random.default_rng(0)
    shared, own = rng.normal(size=(2, len(ROWS), 1))
    signals = {"rna": shared * np.ones(width), ODD: shared + own * np.resize([1, -1], width)}
    return {
        name: pd.DataFrame(signal + 0.5 * rng.normal(size=signal.shape), ROWS).add_prefix(name)
        for name, signal in signals.items()
    }


@pytest.fixture(scope="module")
def mode():
    return quick(lb.GPCCA(rank=5, sparsity="blocks"), simulated(), "map")


@pytest.fixture(scope="module")
def sampled():
    return quick(lb.GPCCA(rank=3, sparsity="features"), simulated(), draws=20, tune=30)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def test_spare_factors_are_counted_and_the_rest_are_written_out(mode):
    shares = mode.variance_explained()
    ax = lb.plots.variance_explained(mode)
    written = [float(text.get_text().rstrip("%")) for text in ax.texts]
    np.testing.assert_allclose(written, 100 * np.vstack([shares[:2], shares.sum()]).ravel(), atol=0.05)
    assert "3 more factors" in ax.get_xlabel()
    ax.figure.canvas.draw()
    everything = lb.plots.variance_explained(mode, least_share=0)
    assert len(everything.texts) == 12
    assert not everything.get_xlabel()


def test_top_features_are_drawn_with_their_intervals(sampled, mode):
    table = sampled.top_features(1, 4, block=ODD, prob=0.8)
    ax = lb.plots.top_features(sampled, 1, 4, ODD, prob=0.8)
    np.testing.assert_allclose(np.array(ax.collections[0].get_segments())[..., 0], table[["lower", "upper"]])
    np.testing.assert_allclose(ax.lines[0].get_xdata(), table["estimate"])
    ax.figure.canvas.draw()
    assert "interval" not in lb.plots.top_features(mode, 0).get_xlabel()
    with pytest.raises(lb.ModelError, match="no factor 5"):
        lb.plots.top_features(mode, 5)


def test_a_series_of_labels_is_matched_by_name_and_an_array_by_position(mode):
    scores = mode.score_intervals()["estimate"].unstack().loc[ROWS, [0, 1]]
    ax = lb.plots.scores(mode, by=GROUP.iloc[2:].sample(frac=1, random_state=0))
    drawn = {points.get_label().strip(): points.get_offsets() for points in ax.collections}
    np.testing.assert_allclose(drawn["a"], scores[3::3])
    np.testing.assert_allclose(drawn["no label"], scores[:2])
    assert len(ax.get_legend().get_texts()) == 4
    ax.figure.canvas.draw()
    codes = lb.plots.scores(mode, by=np.arange(90) % 3)
    np.testing.assert_allclose(codes.collections[1].get_offsets(), scores[1::3])


def test_a_column_of_numbers_colours_new_rows_along_a_scale(mode):
    new = {name: table[:20] for name, table in simulated().items()}
    points = lb.plots.scores(mode, by="rna0", data=new).collections[0]
    np.testing.assert_allclose(points.get_array(), new["rna"]["rna0"])


def test_the_bars_are_the_scores_intervals(sampled):
    intervals = sampled.score_intervals(0.8).xs(0, level="factor")
    bars = np.array(lb.plots.scores(sampled, prob=0.8).collections[0].get_segments())
    np.testing.assert_allclose(bars[..., 0], intervals[["lower", "upper"]])
    assert len(lb.plots.scores(sampled, bars=False).collections) == 1


@pytest.mark.parametrize(
    ("by", "message"),
    [
        ("absent", "absent"),
        ([1, 2], "each of the 90 rows"),
        (GROUP.reset_index(drop=True), "by position"),
        (pd.concat([GROUP, GROUP[:1]]), "repeats 's0'"),
        (ROWS, "90 categories"),
    ],
)
def test_labels_that_do_not_fit_the_rows_are_refused(mode, by, message):
    with pytest.raises((lb.ModelError, lb.DataError), match=message):
        lb.plots.scores(mode, by=by)


def test_the_loadings_of_a_wide_table_are_named_by_block():
    ax = lb.plots.loadings(quick(lb.GPCCA(rank=2, sparsity="blocks"), simulated(60), "map"), [0])
    assert ax.get_yticklabels()[0].get_text() == "rna\n(60)"
    assert ax.get_xlabel() == "loading"


def page_of(subject, folder):
    subject.report(folder / "page.html", checks=False)
    return html.unescape((folder / "page.html").read_text())


def test_reports_say_which_priors_made_a_model_sparse(mode, sampled, tmp_path):
    of_blocks = page_of(mode, tmp_path)
    of_features = page_of(sampled.imputations(2), tmp_path)
    for page in (of_blocks, of_features):
        assert "each of the 2 blocks (automatic relevance determination" in page
        assert "no block had a full noise covariance" in page
        assert "<h2>Variance explained</h2>" in page
        assert "Yang and Li" not in page
    assert "spike-and-slab" in of_features
    assert "spike-and-slab" not in of_blocks


@pytest.mark.parametrize(("model", "has_factors"), [(lb.GPCCA(rank=1), True), (lb.MultivariateNormal(), False)])
def test_reports_on_other_models_of_blocks(model, has_factors, tmp_path):
    page = page_of(quick(model, simulated(2), "map"), tmp_path)
    assert ("<h2>Variance explained</h2>" in page) == has_factors
    assert "relevance" not in page
