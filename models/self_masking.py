"""New York's mean ozone, if high readings are the likelier to be lost."""

import lrbayes as lb

for slope in (0.0, 1.0):
    model = lb.MultivariateNormal(missingness=lb.SelfMasking("Ozone", slope))
    fit = lb.fit(model, lb.datasets.airquality(), random_seed=1)
    print(f"slope {slope}", fit.summary().loc[["mean[Ozone]"], ["mean", "lower", "upper"]], sep="\n")
