"""How closely New York's air follows its weather."""

import lrbayes as lb

model = lb.PCCA({"air": ["Ozone", "Solar.R"], "weather": ["Wind", "Temp"]}, rank=1)
fit = lb.fit(model, lb.datasets.airquality(), exclude=["Month", "Day"], random_seed=1)
print(fit, fit.canonical_correlations().quantile([0.025, 0.5, 0.975], ["chain", "draw"]).to_pandas(), sep="\n\n")
