"""Three tables on the same days, one of which lacks a month."""

import lrbayes as lb

air = lb.datasets.airquality()
tables = {"air": air[["Ozone", "Solar.R"]], "weather": air.loc[31:, ["Wind", "Temp"]], "date": air[["Month", "Day"]]}
fit = lb.fit(lb.GPCCA(rank=1), tables, random_seed=1)
print(fit, fit.impute()["weather"].head(), sep="\n\n")
