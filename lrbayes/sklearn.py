"""lrbayes as a scikit-learn transformer."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from lrbayes._api.fit import Fit
from lrbayes._core.arguments import check_flag, is_word
from lrbayes._core.progress import Progress
from lrbayes._core.seeds import as_seed
from lrbayes._core.types import Seed
from lrbayes._data.containers import as_table
from lrbayes._data.detect import holds_numbers
from lrbayes._fitting.methods import check_options
from lrbayes._fitting.preparing import as_incomplete, prepare
from lrbayes._fitting.running import run, warn_of
from lrbayes._models.factor_models import FactorAnalysis, MultivariateNormal
from lrbayes._models.specs import Model

__all__ = ["Imputer"]


class Imputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Fill holes from a model that is fitted to the training rows, and learns nothing from any others.

    Parameters
    ----------
    model : Model, optional
        By default `MultivariateNormal`, or `FactorAnalysis` beyond 100 columns.
    method : str
        As for `lb.fit`. "auto" is "map", or "gibbs" if there are categories.
    sample_posterior : bool
        Whether to fill with a random draw rather than with the posterior mean. Each batch has its own noise, which
        follows from its cells and its index: the same batch is always filled alike.
    draws : int, optional
    random_state : int, RandomState or Generator, optional

    Attributes
    ----------
    fit_ : Fit

    Examples
    --------
    >>> lb.sklearn.Imputer().set_output(transform="pandas").fit_transform(lb.datasets.airquality()).shape
    (153, 6)
    """

    def __init__(
        self,
        model: Model | None = None,
        *,
        method: str = "auto",
        sample_posterior: bool = False,
        draws: int | None = None,
        random_state: Seed = None,
    ) -> None:
        self.model, self.method, self.sample_posterior = model, method, sample_posterior
        self.draws, self.random_state = draws, random_state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan, tags.non_deterministic = True, bool(self.sample_posterior)
        return tags

    def _frame(self, data: Any, reset: bool) -> pd.DataFrame:
        if hasattr(data, "columns"):
            validate_data(self, data, reset=reset, skip_check_array=True)
            frame = as_table(data).frame
        else:
            options: dict[str, object] = {"ensure_all_finite": "allow-nan", "dtype": np.float64}
            options["ensure_min_samples"] = 2 if reset else 1
            if not reset and not all(holds_numbers(column) for _, column in self.fit_._record.data.frame.items()):
                # The rows of a table with categories come as an array of objects.
                options |= {"dtype": None, "ensure_all_finite": False}
            frame = pd.DataFrame(validate_data(self, data, reset=reset, **options))
        # As everywhere in scikit-learn, columns are matched by position.
        return frame if reset else frame.set_axis(self.fit_.columns.index, axis=1)

    def fit(self, X: Any, y: Any = None) -> "Imputer":
        """Fit the model to X, of shape (rows, columns). y is ignored."""
        check_flag("sample_posterior", self.sample_posterior)
        table = as_incomplete(self._frame(X, reset=True))
        progress = Progress(False)
        usual = MultivariateNormal() if self.n_features_in_ <= 100 else FactorAnalysis()
        prepared = prepare(usual if self.model is None else self.model, table, (), progress)
        method = self.method
        if is_word(method, "auto"):
            method = "gibbs" if prepared.joint.unscaled_columns or self.sample_posterior else "map"
        options = check_options(method, {"draws": self.draws})
        record, doubts = run(prepared, method, as_seed(self.random_state), progress, options)
        self.fit_ = Fit(record)
        warn_of(doubts)
        return self

    def transform(self, X: Any) -> Any:
        """Fill X, of shape (rows, columns). The result is an array, or a frame if some column is not numeric."""
        check_is_fitted(self)
        frame = self._frame(X, reset=False)
        filled = self.fit_.imputations(1, frame)[0] if self.sample_posterior else self.fit_.impute(frame)
        numeric = all(holds_numbers(column) for _, column in filled.items())
        return filled.to_numpy(float, copy=True, na_value=np.nan) if numeric else filled
