"""`lb.compare`."""

from collections.abc import Mapping

import pandas as pd

from lrbayes._api.imputations import UserTable
from lrbayes._checks.holdout import hold_out, ranking
from lrbayes._core.errors import ModelError
from lrbayes._core.progress import Progress
from lrbayes._core.seeds import as_seed
from lrbayes._core.types import LabelKey, Seed
from lrbayes._fitting.methods import check_options
from lrbayes._fitting.preparing import as_incomplete, prepare
from lrbayes._models.specs import Model


def compare(
    models: Mapping[LabelKey, Model],
    data: UserTable,
    *,
    folds: int = 3,
    method: str = "gibbs",
    random_seed: Seed = None,
    exclude: object = (),
    not_applicable: object = None,
    progressbar: bool | None = None,
    **options: object,
) -> pd.DataFrame:
    """Rank models by how well they predict observed cells that were hidden from them.

    The score is the CRPS, which rewards both accuracy and honest spread, and which is comparable between
    column kinds. Hidden cells are missing at random, so this cannot tell whether a mechanism is true.

    If any model has groups, a column that belongs to the group, or whose holes are mostly whole groups, is hidden
    from all the models for whole groups. With 10 groups or more, the standard errors allow for them.

    Parameters
    ----------
    models : dict from a name to a model
    data : table of shape (rows, columns)
    folds : int
        Each fold hides another tenth of the observed cells and refits. Up to 10.
    method, random_seed, exclude, not_applicable, progressbar, **options
        As for `fit`; Gibbs runs are short by default.

    Returns
    -------
    DataFrame of shape (models, 7)
        The best first. ``crps`` (in column standard deviations) with its ``se``; the ``difference`` from
        the best with its paired ``se_difference``; ``nrmse``; the ``coverage`` of 90% intervals; ``rank``.

    Examples
    --------
    >>> models = {"one factor": lb.PPCA(1), "unrestricted": lb.MultivariateNormal()}
    >>> lb.compare(models, lb.datasets.airquality(), folds=5, random_seed=1).index[0]
    'unrestricted'
    """
    if not isinstance(models, Mapping) or not models:
        raise ModelError("models must be a dict from a name to a model, such as {'rank 2': lb.PPCA(2)}.")
    checked = check_options(method, options)
    table = as_incomplete(data, not_applicable)
    with Progress(progressbar) as progress:
        prepared = [prepare(model, table, exclude, progress) for model in models.values()]
        scored = hold_out(prepared, method, folds, 0.9, as_seed(random_seed), progress, checked)
    return ranking(dict(zip(models, scored, strict=True)))
