"""Factor analysis of New York's air quality, with the rank chosen by held-out prediction."""

import lrbayes as lb

fit = lb.fit(lb.FactorAnalysis(), lb.datasets.airquality(), exclude=["Month", "Day"], random_seed=1)
print(fit, fit.loadings(standardized=True).mean(["chain", "draw"]).to_pandas(), sep="\n\n")
