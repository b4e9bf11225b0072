"""Each row's log likelihood, in the data's units."""

from dataclasses import replace

import numpy as np

from lrbayes._core.parallel import one_blas_thread
from lrbayes._core.types import Array
from lrbayes._data.codecs import Numbers
from lrbayes._kernels.linalg import log_sum_exp
from lrbayes.inference._completion import log_joint
from lrbayes.inference._joint import Joint
from lrbayes.inference._shards import Shard
from lrbayes.models._design import Design, Encoded
from lrbayes.results._posterior import Posterior, Subject


def log_jacobian(design: Design, encoded: Encoded) -> Array:
    """What turns each row's latent log density into that of its values."""
    total = np.zeros(len(encoded.rows))
    for codec in design.encoding.codecs:
        if isinstance(codec, Numbers):
            exact = ~np.isnan(encoded.rows.values[:, design.encoding.spans[codec.label][0]])
            total[exact] += codec.scale.log_slope(encoded.codes[codec.label][exact])
    return total


@one_blas_thread
def log_likelihood(posterior: Posterior, subject: Subject) -> Array:
    joint, found = Joint(replace(posterior.layout, n_mask_rates=0)), np.empty((posterior.size, len(subject)))
    for start, encoded in posterior.chunks(subject, 2**15):
        shard, rng, change = Shard.of(encoded.rows), posterior.rng(5, start), log_jacobian(posterior.design, encoded)
        # One interval in a row needs no simulation: every particle has the same weight.
        particles = 1 if len(posterior.layout.bounded) == 1 else 32 if posterior.size > 1 else 2000
        for d, line in enumerate(found):
            terms = log_joint(joint, posterior.at(d), shard, rng, particles)
            line[start : start + len(change)] = log_sum_exp(terms)[0] + change
    return found.reshape(*posterior.shape, -1)
