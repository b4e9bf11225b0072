"""Compile and cache every kernel, by fitting a tiny table with each structure."""

import numpy as np

import lrbayes as lb
from inference import common
from lrbayes._kernels.normals import standard_normals


def main() -> None:
    common.quiet()
    standard_normals(10_000, np.random.default_rng(0))
    data = lb.ampute(lb.datasets.penguins().iloc[::8], random_seed=0)
    for model in (lb.DPMixture(3), lb.DPMixture(3, "tied"), lb.DPMixture(3, rank=1), lb.PPCA(1)):
        lb.fit(model, data, draws=5, tune=5, chains=1, random_seed=0)
    with_covariates = lb.DPMixture(3, covariates=["species", "sex"], columns={"body_mass_g": lb.Empirical()})
    lb.fit(with_covariates, data, draws=5, tune=5, chains=1, random_seed=0)


if __name__ == "__main__":
    main()
