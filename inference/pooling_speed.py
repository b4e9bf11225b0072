"""Pooling 20 tables by a Cox model and by a mixed model, beside R's survival and lme4 on the same tables.

Run ``python -m inference.pooling_speed DATA``, where DATA holds analyses/rotterdam.csv and grouped/brandsma.csv. It
exits with 1 if lrbayes is slower than R or disagrees with it.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import lrbayes as lb

M = 20
RUNS = 3

_R_PROGRAM = """
arguments <- commandArgs(TRUE)
suppressMessages(library(arguments[1], character.only = TRUE))
long <- read.csv(arguments[3])
tables <- split(long, long$.imp)
formula <- as.formula(arguments[2])
fit <- if (arguments[1] == "lme4") lmer else coxph
coefficients <- if (arguments[1] == "lme4") fixef else coef
seconds <- Inf
for (run in seq_len(as.integer(arguments[4]))) {
  seconds <- min(seconds, system.time({
    fits <- lapply(tables, function(table) fit(formula, table))
    estimates <- sapply(fits, coefficients)
    within <- rowMeans(sapply(fits, function(one) diag(as.matrix(vcov(one)))))
    total <- within + (1 + 1 / length(fits)) * apply(estimates, 1, var)
  })[["elapsed"]])
}
cat(jsonlite::toJSON(list(seconds = seconds, estimate = rowMeans(estimates), std_error = sqrt(total)), digits = 10))
"""


class Case(NamedTuple):
    """An analysis, whose formula means the same in R. Its terms are numbers, so they come in the same order."""

    file: str
    package: str
    formula: str
    emptied: tuple[str, ...] = ()  # columns that lose a fifth of their cells, where the file has no holes


CASES = (
    Case(
        "analyses/rotterdam.csv",
        "survival",
        "Surv(dtime, death) ~ age + meno + grade + nodes + pgr + er + hormon + chemo",
        ("grade", "nodes", "pgr"),
    ),
    Case("grouped/brandsma.csv", "lme4", "lpo ~ iqv + ses + sex + (1 | sch)"),
    Case("grouped/brandsma.csv", "lme4", "lpo ~ iqv + ses + sex + (1 + iqv | sch)"),
)


def completed(data: pd.DataFrame, emptied: tuple[str, ...]) -> lb.Imputations:
    """Tables whose holes take random observed values. Only the analysis is timed, so any filling will do."""
    rng = np.random.default_rng(0)
    holed = data.assign(**{label: data[label].mask(rng.random(len(data)) < 0.2) for label in emptied})
    tables = [holed.copy() for _ in range(M)]
    for table in tables:
        for label in holed.columns[holed.isna().any()]:
            holes = holed[label].isna()
            table.loc[holes, label] = rng.choice(holed[label].dropna(), holes.sum())
    return lb.Imputations.from_tables(tables, holed)


def measure(case: Case, folder: Path) -> dict[str, float]:
    """The least seconds of each side on one core, and how far their pooled results differ."""
    imputations = completed(pd.read_csv(folder / case.file), case.emptied)
    seconds = []
    for _ in range(RUNS):
        began = time.perf_counter()
        table = imputations.pool(case.formula, cores=1, progressbar=False).table
        seconds.append(time.perf_counter() - began)
    with tempfile.TemporaryDirectory() as scratch:
        tables = Path(scratch, "tables.csv")
        program = Path(scratch, "pool.R")
        imputations.to_long().to_csv(tables, index=False)
        program.write_text(_R_PROGRAM)
        command = ["Rscript", str(program), case.package, case.formula, str(tables), str(RUNS)]
        r = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout)
    return {
        "seconds": min(seconds),
        "R's seconds": r["seconds"][0],
        "estimates off, in SE": np.abs((table["estimate"] - r["estimate"]) / r["std_error"]).max(),
        "SE off": np.abs(table["std_error"] / r["std_error"] - 1).max(),
    }


def main() -> int:
    """Print the comparison."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    folder = parser.parse_args().data
    results = pd.DataFrame({case.formula: measure(case, folder) for case in CASES}).T
    print(results.to_string(float_format="{:.2g}".format))
    is_fast = results["seconds"] <= results["R's seconds"]
    agrees = (results["estimates off, in SE"] < 0.01) & (results["SE off"] < 0.02)
    return int(not (is_fast & agrees).all())


if __name__ == "__main__":
    sys.exit(main())
