"""One Gaussian for New York's air quality, by Gibbs and by EM with the bootstrap."""

import lrbayes as lb

model = lb.MultivariateNormal(columns={"Ozone": lb.Positive(), "Solar.R": lb.Positive()})
for method in ("gibbs", "bootstrap"):
    fit = lb.fit(model, lb.datasets.airquality(), method, random_seed=1)
    print(fit, fit.intervals(0.9).head(), fit.imputations(20).pool("Ozone ~ Wind + Temp"), sep="\n\n", end="\n\n")
