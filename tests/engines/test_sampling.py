"""Seeds, shards, memory and interrupts."""

import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers import (
    FACTOR_MODELS,
    MIXTURES,
    assert_same_posterior,
    correlated,
    each,
    holed,
    moment_draws,
    quick,
)

import lrbayes as lb
from lrbayes._core import progress as _progress
from lrbayes._engines import sampling, shards


@pytest.mark.parametrize("method", ["gibbs", "bootstrap", "em"])
@pytest.mark.parametrize("sharded", [False, True])
def test_results_depend_on_the_seed_alone(method, sharded, monkeypatch):
    if sharded:
        monkeypatch.setattr(shards, "shard_size", lambda *args: 1500)
    data, options = holed(correlated(4000)), {"draws": 4, "tune": 2, "chains": 1 + sharded}
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    options = options if method == "gibbs" else {"draws": 3, "restarts": 1}
    with ThreadPoolExecutor(2) as pool:
        ways = [{"cores": 1}, {"cores": 2}, {"cores": 3}, {"executor": pool}, {"random_seed": 1}]
        *same, other = (moment_draws(quick(lb.PPCA(2), data, method, **options, **way)) for way in ways)
    assert all((draws == same[0]).all() for draws in same) and (other != same[0]).any()
    assert (np.random.get_state()[1] == state).all()  # noqa: NPY002


@each({name: (FACTOR_MODELS | MIXTURES)[name] for name in ("PPCA", "PCCA", "tied")})
def test_shards_do_not_change_the_posterior(model, monkeypatch):
    data = holed(correlated(60, gap=5))
    whole = quick(model, data, draws=500)
    monkeypatch.setattr(shards, "shard_size", lambda *args: 25)
    assert_same_posterior(moment_draws(whole), moment_draws(quick(model, data, draws=500, cores=1)))


@pytest.mark.parametrize("make", [lb.PPCA, lb.FactorAnalysis])
def test_low_rank_models_never_form_a_p_by_p_matrix(make):
    data = holed(correlated(12, 1500)).dropna(axis=1, thresh=3).to_numpy()
    quick(make(2), data[:, :20], draws=4, tune=2).imputations(2)
    tracemalloc.start()
    try:
        quick(make(2), data, "em", max_iterations=3, restarts=1).impute()
        quick(make(2), data, draws=4, tune=2).intervals()
        assert tracemalloc.get_traced_memory()[1] < 8 * data.shape[1] ** 2
    finally:
        tracemalloc.stop()


def test_a_fit_too_large_for_memory_is_refused_at_once():
    with pytest.raises(lb.ModelError, match=r"about .* GB.*fewer draws"):
        lb.fit(lb.MultivariateNormal(), correlated(30, 200), draws=10**8)


def test_an_interrupt_stops_every_chain(monkeypatch):
    tick, calls = _progress.Progress.tick, []

    def interrupted(self):
        calls.append(self.label)
        if calls.count("Sampling") == 50 and self.label == "Sampling":
            raise KeyboardInterrupt
        tick(self)

    monkeypatch.setattr(_progress.Progress, "tick", interrupted)
    with pytest.raises(KeyboardInterrupt):
        lb.fit(lb.PPCA(1), holed(correlated(5000)), tune=20_000, draws=10, cores=2)
    assert len(calls) < 10_000


def test_a_sweeps_random_stream_follows_from_the_seed_and_its_number_alone():
    streams = sampling._sweep_streams((7, 1), first=3)
    for number in range(3, 8):
        bits = np.random.PCG64DXSM((7, 1)).advance(number * sampling._STREAM_SPACING % 2**128)
        # Small integers leave half a word in the generator, and each sweep uses another amount.
        expected = np.random.Generator(bits).integers(1000, size=number)
        np.testing.assert_array_equal(next(streams).integers(1000, size=number), expected)
