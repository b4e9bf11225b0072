"""`lb.pymc.sample` beside `pm.sample`, on a table of 600 x 6 with 25% holes and a nonlinear Poisson likelihood.

python -m inference.pymc_speed [--draws 1000] [--chains 2] [--backend numba] [--alone]
"""

import argparse
import os
from collections.abc import Callable
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

import lrbayes as lb


def simulate(rng: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray]:
    """Six predictors with two factors, and counts with a product and a saturating curve."""
    loadings = np.array([[0.8, 0.7, 0.6, 0.3, 0.1, 0.4], [0.0, 0.3, -0.3, 0.7, 0.8, 0.5]])
    x = rng.standard_normal((600, 2)) @ loadings + 0.6 * rng.standard_normal((600, 6))
    y = rng.poisson(np.exp(0.5 + 0.4 * x[:, 0] - 0.3 * x[:, 1] + 0.2 * x[:, 0] * x[:, 1] + 0.6 * np.tanh(x[:, 2])))
    x[rng.random(x.shape) < 0.25] = np.nan
    return pd.DataFrame(x, columns=list("abcdef")), y


def users_model(data: pd.DataFrame, y: np.ndarray) -> pm.Model:
    with pm.Model() as model:
        x = lb.pymc.completed(lb.FactorAnalysis(2), data)
        b = pm.Normal("b", 0, 1, shape=5)
        log_rate = b[0] + b[1] * x["a"] + b[2] * x["b"] + b[3] * x["a"] * x["b"] + b[4] * pm.math.tanh(x["c"])
        pm.Poisson("y", pm.math.exp(log_rate), observed=y)
    return model


def cpu_seconds() -> float:
    """Of this process and of the compilers that it ran."""
    return sum(os.times()[:4])


def run(name: str, sampler: Callable[..., Any], model: pm.Model, options: dict[str, Any]) -> pd.DataFrame:
    """Print one sampler's speed, and return the summary of its coefficients."""
    stamps: list[float] = []
    quiet = {"progressbar": False, "compute_convergence_checks": False}
    start = cpu_seconds()
    idata = sampler(
        model=model, cores=1, random_seed=1, callback=lambda **_: stamps.append(cpu_seconds()), **quiet, **options
    )
    whole = cpu_seconds() - start
    sampling = stamps[-1] - stamps[0]
    b = idata.posterior["b"]
    ess = az.ess(idata, var_names=["b"])["b"].to_numpy()
    print(
        f"{name}: {whole:.1f} s, of which sampling {sampling:.1f} s; least bulk ESS {ess.min():.0f}; "
        f"a second, {ess.min() / whole:.1f} in all and {ess.min() / sampling:.1f} of sampling",
        flush=True,
    )
    sd = b.std(("chain", "draw")).to_numpy()
    return pd.DataFrame({"mean": b.mean(("chain", "draw")), "sd": sd, "mcse": sd / np.sqrt(ess)})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1000, help="of each chain, after as many to tune")
    parser.add_argument("--chains", type=int, default=2)
    parser.add_argument("--backend", help="PyTensor's mode for both samplers; by default, PyMC's own")
    parser.add_argument("--alone", action="store_true", help="leave out pm.sample, which takes minutes")
    arguments = parser.parse_args()
    options = {"draws": arguments.draws, "tune": arguments.draws, "chains": arguments.chains, "nuts_sampler": "pymc"}
    if arguments.backend:
        options["compile_kwargs"] = {"mode": arguments.backend.upper()}
    model = users_model(*simulate(np.random.default_rng(1)))
    print(f"PyMC {pm.__version__}")
    ours = run("lb.pymc.sample", lb.pymc.sample, model, options)
    if arguments.alone:
        print(ours.round(4).to_string())
        return
    theirs = run("pm.sample", pm.sample, model, options)
    table = pd.concat({"lb.pymc.sample": ours, "pm.sample": theirs}, axis=1)
    table["difference", "z"] = (ours["mean"] - theirs["mean"]) / np.hypot(ours["mcse"], theirs["mcse"])
    print(table.round(4).to_string())


if __name__ == "__main__":
    main()
