"""Penguins whose species lose their measurements at different rates."""

import lrbayes as lb

birds, rates = lb.datasets.penguins(), {"Adelie": 1, "Chinstrap": 4, "Gentoo": 2}
data = lb.ampute(birds.select_dtypes("number"), "cluster", 0.2, 1, clusters=birds["species"], rates=rates)
fit = lb.fit(lb.GaussianMixture(3, missingness=lb.ClusterMasking()), data, random_seed=1)
print(fit, fit.summary().filter(like="mask_rate", axis=0).iloc[:, :4], sep="\n\n")
