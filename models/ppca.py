"""PPCA on New York's air quality: filled cells with their intervals, and a pooled regression."""

import lrbayes as lb

# Too low a rank would weaken the correlations, so the data choose it.
model = lb.PPCA(rank="auto", columns={"Ozone": lb.Positive(), "Solar.R": lb.Positive()})
fit = lb.fit(model, lb.datasets.airquality(), random_seed=1)
print(fit, fit.intervals(0.9).head(), fit.imputations(20).pool("Ozone ~ Wind + Temp"), sep="\n\n")
