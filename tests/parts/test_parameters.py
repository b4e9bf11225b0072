"""The parameters of every model, as variables and as one vector."""

import numpy as np
from helpers import FACTOR_MODELS, MIXTURES, correlated, each, holed

import lrbayes as lb
from lrbayes._fitting.preparing import as_incomplete
from lrbayes._models.binding import bind

MASKED = {"masked": lb.DPMixture(3, rank=1, missingness=[lb.SelfMasking("a"), lb.ClusterMasking()])}


@each(FACTOR_MODELS | MIXTURES | MASKED)
def test_each_number_has_one_place_and_one_name_and_is_counted(model):
    joint = bind(model, as_incomplete(holed(correlated()))).joint
    numbers = np.arange(float(sum(part.n_numbers() for part in joint.parts)))
    assert len(joint.initial().as_vector()) == len(numbers)
    variables = joint.to_variables(joint.initial().from_vector(numbers))
    np.testing.assert_array_equal(joint.from_variables(variables).as_vector(), numbers)
