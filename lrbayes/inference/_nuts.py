"""NUTS on the marginal graph, started from a few Gibbs sweeps."""

import importlib.util
from typing import Any

import numpy as np

from lrbayes._core.errors import ModelError
from lrbayes._core.types import Params
from lrbayes.inference import _budget, _gibbs
from lrbayes.inference._drivers import Job, Run
from lrbayes.inference._monitors import monitor
from lrbayes.inference._shards import Shards


def _sample(job: Job, model: Any, starts: list[Params], kept: list[str], **options: Any) -> Any:
    import pymc as pm

    sampler = job.nuts_sampler or ("nutpie" if importlib.util.find_spec("nutpie") else "pymc")
    show, seed = job.progress.show, job.seed % 2**32
    options["target_accept"] = job.target_accept or 0.9
    if sampler == "nutpie":
        # PyMC 5 does not hand starting values to nutpie, so it is called directly.
        import nutpie

        backend: Any = {"backend": "jax", "gradient_backend": "jax"} if job.backend == "jax" else {}
        compiled = nutpie.compile_pymc_model(
            model, initial_points=starts[0], jitter_rvs=set(), var_names=kept, **backend
        )
        job.progress.close()
        return nutpie.sample(compiled, seed=seed, progress_bar=show, save_warmup=False, **options)
    job.progress.close()
    if sampler == "pymc":
        # PyMC 5's default C backend takes as long to compile this graph, and runs it far slower.
        options |= {"init": "adapt_diag", "compile_kwargs": {"mode": (job.backend or "numba").upper()}}
    return pm.sample(
        model=model, nuts_sampler=sampler, initvals=starts, var_names=kept, random_seed=seed,
        progressbar=show, quiet=not show, compute_convergence_checks=False, **options,
    )  # fmt: skip


def nuts(job: Job) -> Run:
    joint, layout, chains, draws = job.joint, job.joint.layout, job.chains or 4, job.draws or 1000
    jumps = any(mask.steps or mask.scale.coarse for mask in layout.self_masks)
    if jumps or (layout.bounded and (job.rows.lower > job.rows.upper).any()):
        raise ModelError(
            "NUTS cannot cross the jumps that a self-masked discrete column, or one censored on both sides, "
            "puts in the density. Use method='gibbs'."
        )
    _budget.check_memory(layout, chains * draws)
    job.progress.stage("Building the graph")
    from lrbayes.models import _graph

    model, free = _graph.build(layout, job.rows, latent=False), _graph.free_cells(layout, job.rows, latent=False)
    source, starts = Shards(job.rows, layout), []
    for chain in _gibbs.begin(joint, job.rows, len(job.rows), chains, job.seed):
        chain = _gibbs.advance(joint, source, chain, 30, 0, 1)[0]
        starts.append(_graph.point(model, layout, chain.params, chain.filled[free] if layout.iterative else None))
    blank = joint.blank()
    kept = [name for name in blank if name in model.named_vars]
    tune = 1000 if job.tune is None else job.tune
    trace = _sample(job, model, starts, kept, draws=draws, tune=tune, chains=chains, cores=min(job.cores, chains))
    found = {name: trace.posterior[name].to_numpy() for name in kept}
    found |= {name: np.empty((chains, draws, *value.shape)) for name, value in blank.items() if not value.size}
    divergences = int(trace.sample_stats["diverging"].sum())
    return Run(found, monitor(joint, found), divergences=divergences, tune=tune)
