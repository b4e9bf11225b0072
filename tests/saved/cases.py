"""Small fits of every family, mechanism, column kind and method, saved with their results.

``python tests/saved/cases.py FOLDER`` writes those that the folder lacks, in the format of the lrbayes that it imports.
It uses only public names. A file that exists is never written again.
"""

import json
import lzma
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import lrbayes as lb

ROWS = 16
BLOCKS = {"left": ["a", "b"], "right": ["c", "d"]}
NUMERIC_KINDS = {
    "a": lb.Continuous(transform=True),
    "amount": lb.Positive(),
    "share": lb.Bounded(0, 1),
    "visits": lb.Count(),
    "lead": lb.Censored(lower=-1.0),
}
SHORT = {
    "gibbs": {"draws": 4, "tune": 10, "chains": 2},
    "nuts": {"draws": 4, "tune": 20, "chains": 1, "backend": "jax"},
    "bootstrap": {"draws": 3, "restarts": 1},
    "em": {"restarts": 1, "max_iterations": 30},
    "map": {"restarts": 1, "max_iterations": 30},
}


def latent(width):
    """Correlated columns in two clusters."""
    rng = np.random.default_rng(0)
    shared = rng.normal(size=(ROWS, 1)) + np.tile([[-1.5], [1.5]], (ROWS // 2, 1))
    return 0.5 * (shared + rng.normal(size=(ROWS, width)))


def with_holes(frame):
    """Two holes in each column."""
    rows, columns = np.indices(frame.shape)
    return frame.mask((rows + 3 * columns) % 8 == 0)


def numbers():
    return with_holes(pd.DataFrame(latent(4) * [1, 2, 3, 4] + 10, columns=list("abcd")))


def numeric_kinds():
    z = latent(5).T
    columns = {"a": z[0], "amount": np.exp(z[1]), "share": (0.5 + z[2] / 3).clip(0, 1), "visits": np.rint(np.exp(z[3]))}
    return with_holes(pd.DataFrame(columns)).assign(lead=np.where(z[4] > -1, z[4], np.nan))


def categories():
    z = latent(5).T
    columns = {
        "a": z[0],
        "smoker": pd.array(z[1] > 0, "boolean"),
        "pain": pd.cut(z[2], [-9, -0.5, 0.5, 9], labels=["none", "mild", "severe"]),
        "region": pd.Categorical.from_codes(np.digitize(z[3], [-0.5, 0.5]), ["north", "east", "west"]),
        "wave": 2.0,
    }
    complete = {"age": z[4], "site": pd.Categorical(["x", "y", "z", "x"] * 4), "note": [f"n{i}" for i in range(ROWS)]}
    return with_holes(pd.DataFrame(columns)).assign(**complete)


def fit(model, data, method="gibbs", **options):
    return lb.fit(model, data, method, random_seed=1, **SHORT[method], **options)


def of_blocks():
    data = numbers()
    return fit(lb.PCCA(rank=1), {name: data[columns] for name, columns in BLOCKS.items()}, "bootstrap")


def of_partitions():
    import dask.dataframe as dd

    return fit(lb.FactorAnalysis(1), dd.from_pandas(numbers(), npartitions=2))


def with_skipped_cells():
    model = lb.PCCA(BLOCKS, 1, n_clusters=2, missingness=lb.ClusterMasking("block"))
    return fit(model, numbers(), not_applicable={"a": np.arange(ROWS) == 0})


def with_masked_categories():
    mechanisms = [
        lb.SelfMasking(["a", "pain"], lb.Normal(1, 0.5), depends_on=["age", "site"]),
        lb.SelfMasking("region", 1.0, level="west"),
    ]
    return fit(lb.FactorAnalysis(1, missingness=mechanisms), categories(), exclude=["note", "site"])


CASES = {
    "ppca": lambda: fit(lb.PPCA(2, standardize=False, priors={"noise_scale": 0.5}), numbers()),
    "chosen_rank": lambda: fit(lb.FactorAnalysis(), numbers(), "map"),
    "pcca_of_tables": of_blocks,
    "gpcca_with_ridge": lambda: fit(lb.GPCCA(BLOCKS, 1, noise=["full", "diag"], ridge=0.5), numbers(), "em"),
    "normal_of_numeric_kinds": lambda: fit(lb.MultivariateNormal(columns=NUMERIC_KINDS), numeric_kinds()),
    "stochastic_em": lambda: fit(lb.PPCA(1, missingness=lb.SelfMasking("a")), numbers(), "em"),
    "masked_categories": with_masked_categories,
    "clusters_of_scores": with_skipped_cells,
    "full_clusters": lambda: fit(lb.GaussianMixture(2, missingness=lb.ClusterMasking("column")), numbers()),
    "low_rank_clusters": lambda: fit(lb.GaussianMixture(2, rank=1), numbers()),
    "tied_process": lambda: fit(lb.DPMixture(3, "tied", priors={"concentration": 2.0}), numbers()),
    "process_by_bic": lambda: fit(lb.DPMixture(3, missingness=lb.ClusterMasking()), numbers(), "map"),
    "factors_by_nuts": lambda: fit(lb.FactorAnalysis(1), numbers(), "nuts"),
    "diagonal_process_by_nuts": lambda: fit(lb.DPMixture(3, "diag"), numbers(), "nuts"),
    "partitions": of_partitions,
}


def of_covariates():
    model = lb.GaussianMixture(2, covariates=["region", "age"], columns={"a": lb.Empirical()})
    return fit(model, categories()[["a", "pain", "region", "age"]])


def of_impute():
    return lb.impute(categories()[["a", "age", "smoker"]], m=4, random_seed=1).assign(twice="2 * a")


def of_outcome(formula, family):
    model = lb.MultivariateNormal(outcome=lb.Outcome(formula, family))
    data = categories()[["a", "age", "pain", "smoker"]]
    return fit(model, data.assign(time=np.arange(1.0, ROWS + 1), died=[1, 1, 0, 1] * 4))


def of_relations():
    data = numbers().round(2).assign(site=["x", "y"] * (ROWS // 2), limit=4.0)
    kinds = {"total": lb.Derived("a + b"), "c": lb.Interval(lower="limit")}
    data = data.assign(total=(data["a"] + data["b"]).fillna(20.0), c=data["c"].clip(4.5))
    return fit(lb.MultivariateNormal(columns=kinds, covariates="site"), data.drop(columns="d"))


def of_groups(model, columns):
    school = np.arange(ROWS) // 4
    data = categories().assign(school=np.array(list("wxyz"))[school], size=np.array([3.0, np.nan, 5, 9])[school])
    return fit(model, data[["school", *columns]])


# Format 1 could hold none of these.
CASES_SINCE_FORMAT_2 = {
    "covariates_and_ranks": of_covariates,
    "imputations": of_impute,
    "relations": of_relations,
    "ordinal_outcome": lambda: of_outcome("pain ~ a * age", "ordinal"),
    "gaussian_outcome": lambda: of_outcome("a ~ bs(age, df=3) + smoker", "gaussian"),
    "cox_outcome": lambda: of_outcome("Surv(time, died) ~ a", "cox"),
    "sparse_factors": lambda: fit(
        lb.GPCCA(BLOCKS, 2, sparsity="features", covariates="age"), numbers().assign(age=categories()["age"])
    ),
    "paths": lambda: of_groups(lb.MultivariateNormal(groups=lb.Groups("school", time="age")), ["a", "age", "size"]),
    "outcome_with_bars": lambda: of_groups(
        lb.MultivariateNormal(outcome=lb.Outcome("age ~ a + size + (1 + a | school)")), ["a", "age", "size"]
    ),
}


def cells(table):
    """A completed table, or a dict of them, as rows of plain values."""
    frame = pd.concat(table.values(), axis=1) if isinstance(table, dict) else table
    return json.loads(frame.to_json(orient="split", double_precision=10))["data"]


def results(name, fitted):
    """What a saved fit must give again, as plain values."""
    # A saved fit of a Dask frame fills only the rows that it is given.
    data = numbers() if name == "partitions" else None
    found = {
        "model": repr(fitted.model),
        "method": fitted.method,
        "rank": fitted.rank,
        "converged": fitted.diagnostics.converged,
        "messages": fitted.diagnostics.messages,
        "summary": fitted.summary()["mean"].round(10).to_dict(),
        "log_likelihood": fitted.log_likelihood(data).sum("row").round(8).to_numpy().ravel().tolist(),
        "best": cells(fitted.impute(data)),
    }
    if fitted.method not in ("em", "map") and data is None:
        found["imputation"] = cells(fitted.imputations(2)[1])
    return found


def contents(saved):
    """What a fit or some imputations hold, as plain values. None of it takes a random draw."""
    diagnostics = saved.diagnostics
    found = {"verdict": [diagnostics.converged, diagnostics.max_rhat, diagnostics.min_ess]}
    if isinstance(saved, lb.Imputations):
        return found | {
            "tables": [cells(table) for table in saved],
            "choices": cells(saved.choices.drop(columns="fit").reset_index()),
            "fits": [contents(fitted) for fitted in saved.choices["fit"] if fitted is not None],
        }
    return found | {
        "model": repr(saved.model),
        "kinds": [repr(kind) for kind in saved.columns["kind"]],
        "coefficients": cells(saved.coefficients().reset_index()),
    }


def main(folder):
    warnings.simplefilter("ignore")
    folder.mkdir(exist_ok=True)
    for name, make in (CASES | CASES_SINCE_FORMAT_2).items():
        target = folder / f"{name}.nc.xz"
        if target.exists():
            continue
        fitted = make()
        with tempfile.TemporaryDirectory() as scratch:
            fitted.save(Path(scratch) / "fit.nc")
            target.write_bytes(lzma.compress((Path(scratch) / "fit.nc").read_bytes()))
        expected = results(name, fitted) if name in CASES else contents(fitted)
        (folder / f"{name}.json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
