"""One Gaussian for New York's air quality, by Gibbs and by EM with the bootstrap."""

import lrbayes as lb

for method in ("gibbs", "bootstrap"):
    fit = lb.fit(lb.MultivariateNormal(), lb.datasets.airquality(), method, random_seed=1)
    print(fit, fit.summary().iloc[:2, :4], sep="\n", end="\n\n")
