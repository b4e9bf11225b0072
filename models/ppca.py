"""PPCA on New York's air quality: filled cells with their intervals, and a pooled regression."""

import lrbayes as lb

fit = lb.fit(
    lb.PPCA(rank=2, columns={"Ozone": lb.Positive(), "Solar.R": lb.Positive()}), lb.datasets.airquality(), random_seed=1
)
print(fit, fit.intervals(0.9).head(), fit.imputations(20).pool("Ozone ~ Wind + Temp"), sep="\n\n")
