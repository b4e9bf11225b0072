"""The methods of `lb.fit`, and the options that each takes."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from lrbayes._core.arguments import suggestion
from lrbayes._core.errors import ModelError, check_choice, check_integer, check_number, listing
from lrbayes._core.parallel import available_cores
from lrbayes._engines import estimation, nuts, sampling
from lrbayes._engines.job import Job, Options, Run

_COMMON_OPTIONS = ("draws", "tune", "chains", "cores", "executor")
_EM_OPTIONS = ("restarts", "tolerance", "max_iterations")
_CHOICES = {"nuts_sampler": ("nutpie", "pymc", "numpyro", "blackjax"), "backend": ("numba", "jax")}


class Method(NamedTuple):
    engine: Callable[[Job], Run]
    options: tuple[str, ...]  # besides the common ones
    maximises: bool  # whether it rests on EM, rather than on a Markov chain


METHODS = {
    "gibbs": Method(sampling.sample, ("thin",), maximises=False),
    "nuts": Method(nuts.sample, ("nuts_sampler", "backend", "target_accept"), maximises=False),
    "bootstrap": Method(estimation.bootstrap, _EM_OPTIONS, maximises=True),
    "em": Method(estimation.maximum_likelihood, _EM_OPTIONS, maximises=True),
    "map": Method(estimation.posterior_mode, _EM_OPTIONS, maximises=True),
}


def _check_value(name: str, value: object) -> None:
    """Require a value that suits the option."""
    if name in ("tolerance", "target_accept"):
        check_number(name, value, above=0, below=1)
    elif name in _CHOICES:
        check_choice(name, value, _CHOICES[name])
    elif name != "executor":
        check_integer(name, value, least=0 if name == "tune" else 1)


def check_options(method: str, options: Mapping[str, Any]) -> Options:
    """Validate a method and the user's options for it. None stands for an option that was not given."""
    check_choice("method", method, METHODS)
    given = {name: value for name, value in options.items() if value is not None}
    own = METHODS[method].options
    foreign = [name for name in given if name not in (*_COMMON_OPTIONS, *own)]
    if foreign:
        hint = suggestion(foreign[0], [*_COMMON_OPTIONS, "random_seed", "progressbar", "exclude", *own])
        raise ModelError(
            f"method={method!r} does not take {listing(foreign)}; its own options are {listing(own)}.{hint}"
        )
    for name, value in given.items():
        _check_value(name, value)
    return replace(Options(cores=available_cores()), **given)


def as_one_task(options: Options, **defaults: Any) -> Options:
    """The options of one of many short fits, which has one core to itself, and defaults of its own."""
    unset = {name: value for name, value in defaults.items() if getattr(options, name) is None}
    return replace(options, cores=1, executor=None, **unset)


def planned_sweeps(options: Options) -> int:
    """How many sweeps a Gibbs run makes in all, if its options fix that."""
    per_chain = (options.tune or 0) + (options.draws or 0) * (options.thin or 1)
    return (options.chains or 0) * per_chain
