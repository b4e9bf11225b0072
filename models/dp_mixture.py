"""How many Gaussians the penguins' measurements need."""

import lrbayes as lb

data = lb.ampute(lb.datasets.penguins().select_dtypes("number"), share=0.2, random_seed=1)
fit = lb.fit(lb.DPMixture(10), data, random_seed=1)
print(fit, fit.n_clusters(), sep="\n\n")
