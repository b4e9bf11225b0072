"""Groups beside R's pan, jomo and Amelia, which must be installed: speed, a panel's cells, and scaling."""

import subprocess
import tempfile
import time
import tracemalloc
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import lrbayes as lb
from inference import common
from lrbayes._core.convergence import rhat_and_ess

_PUPILS = ["lpo", "iqv", "ses"]
_SERIES = ["lifeExp", "pop", "gdpPercap"]
_SAMPLERS = {
    "pan": """prior <- list(a = 3, Binv = diag(3), c = 3, Dinv = diag(3))
        seconds <- system.time(r <- pan::pan(as.matrix(x[-1]), x$sch, matrix(1, nrow(x)), 1, 1, prior, 1, 10200))[[1]]
        chains <- r[c("beta", "sigma", "psi")]""",
    "jomo": """seconds <- system.time(
            r <- jomo::jomo1rancon.MCMCchain(x[-1], clus = x["sch"], nburn = 2200, output = 0))[[1]]
        chains <- r[c("collectbeta", "collectomega", "collectcovu")]""",
}
_DRAWS = """draws <- do.call(cbind, lapply(chains, function(a) t(matrix(a, ncol = dim(a)[3]))))
    out <- cbind(draws[-(1:200), ], seconds)"""
_AMELIA = """set.seed(1)
    r <- Amelia::amelia(x, m = 20, ts = "year", cs = "country", idvars = "continent", logs = c("pop", "gdpPercap"),
        p2s = 0, {options})
    out <- do.call(rbind, r$imputations)"""
_AMELIA_OPTIONS = {
    "a line for each country": "polytime = 1, intercs = TRUE, empri = 0.001 * nrow(x)",
    "lags and leads": "polytime = 2, lags = names(x)[4:6], leads = names(x)[4:6]",
}


def _in_r(script: str, table: pd.DataFrame) -> pd.DataFrame:
    """Run a script that makes the table `out` from the table `x`."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.csv"
        table.to_csv(path, index=False)
        whole = f"path <- commandArgs(TRUE)[1]\nx <- read.csv(path)\n{script}\nwrite.csv(out, path, row.names = FALSE)"
        (Path(folder) / "peer.R").write_text(whole)
        subprocess.run(["Rscript", Path(folder) / "peer.R", path], check=True, stdout=subprocess.DEVNULL)
        return pd.read_csv(path)


def _speed_line(draws: np.ndarray, sweeps: int, seconds: float) -> dict[str, float]:
    least = float(np.nanmin(rhat_and_ess(draws[None])[1]))
    return {"ms a sweep": 1000 * seconds / sweeps, "least ESS a draw": least / len(draws), "a second": least / seconds}


def speed() -> pd.DataFrame:
    """The least effective draws a second of the means and both covariances, in one chain."""
    table = pd.read_csv(common.SHARED / "data/grouped/brandsma.csv")[["sch", *_PUPILS]]
    model = lb.MultivariateNormal(groups="sch")
    lb.fit(model, table, draws=4, tune=4, chains=1)
    began = time.process_time()
    fit = lb.fit(model, table, draws=4000, tune=200, chains=1, cores=1, random_seed=1)
    seconds = time.process_time() - began
    variables = fit._posterior.variables()
    draws = np.hstack([variables[name].reshape(4000, -1) for name in ("mean", "noise_0", "groups_0_covariance")])
    lines = {"lrbayes": _speed_line(draws, 4200, seconds)}
    for peer, script in _SAMPLERS.items():
        out = _in_r(f"{script}\n{_DRAWS}", table).to_numpy()
        lines[peer] = _speed_line(out[:, :-1], len(out) + 200, out[0, -1])
    return pd.DataFrame(lines).T.rename_axis("sampler")


def panel() -> pd.DataFrame:
    """The yardstick's scores with a quarter of the cells hidden. That of one table is its absolute error."""
    scoring = common.yardstick("scoring", common.SHARED / "yardstick")
    truth = pd.read_csv(common.SHARED / "data/grouped/gapminder.csv")
    holed = truth.assign(**truth[_SERIES].mask(np.random.RandomState(1).rand(len(truth), 3) < 0.25))
    by_country = holed.groupby("country")[_SERIES]
    tables: dict[str, Any] = {
        "lb.impute": list(lb.impute(holed, groups=lb.Groups("country", time="year"), random_seed=1)),
        "linear interpolation": [by_country.transform(lambda one: one.interpolate(limit_direction="both"))] * 2,
    }
    for name, options in _AMELIA_OPTIONS.items():
        stacked = _in_r(_AMELIA.format(options=options), holed)
        tables[f"Amelia, {name}"] = [
            stacked[start : start + len(truth)] for start in range(0, len(stacked), len(truth))
        ]
    scores = {name: scoring.score(truth[_SERIES], holed[_SERIES], own) for name, own in tables.items()}
    return pd.DataFrame(scores).T.rename_axis("method")


def scaling() -> pd.DataFrame:
    """One chain of 60 sweeps on groups of 4 rows and 4 columns."""
    lines = {}
    rng = np.random.default_rng(0)
    for n_groups in (5_000, 50_000):
        group = np.arange(n_groups).repeat(4)
        values = rng.standard_normal((n_groups, 4))[group] + rng.standard_normal((len(group), 4))
        table = pd.DataFrame(values, columns=list("abcd")).mask(rng.random(values.shape) < 0.2).assign(group=group)
        tracemalloc.start()
        began = time.process_time()
        lb.fit(lb.MultivariateNormal(groups="group"), table, draws=40, tune=20, chains=1, cores=1, random_seed=1)
        lines[f"{n_groups:,}"] = {
            "seconds": time.process_time() - began,
            "MB": tracemalloc.get_traced_memory()[1] / 1e6,
        }
        tracemalloc.stop()
    return pd.DataFrame(lines).T.rename_axis("groups")


def main() -> None:
    parser = common.options(__doc__)
    parser.add_argument("studies", nargs="*", default=["speed", "panel", "scaling"])
    args = parser.parse_args()
    common.quiet()
    for name in args.studies:
        study = {"speed": speed, "panel": panel, "scaling": scaling}[name]
        common.publish(f"groups: {name}", common.markdown(study()), args.write)


if __name__ == "__main__":
    main()
