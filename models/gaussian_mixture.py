"""Three clusters of penguins, from measurements of which a fifth are hidden."""

import lrbayes as lb

birds = lb.datasets.penguins()
data = lb.ampute(birds.select_dtypes("number"), share=0.2, random_seed=1)
fit = lb.fit(lb.GaussianMixture(3), data, random_seed=1)
print(fit, birds.groupby(fit.clusters())["species"].value_counts().unstack(), sep="\n\n")
