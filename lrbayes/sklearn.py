"""lrbayes as a scikit-learn transformer."""

from typing import Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from lrbayes._api.fit import Fit
from lrbayes._core.arguments import check_flag, is_word
from lrbayes._core.progress import Progress
from lrbayes._core.seeds import as_seed
from lrbayes._core.types import Seed
from lrbayes._data.containers import UserTable, as_table
from lrbayes._data.detect import holds_numbers
from lrbayes._fitting.methods import check_options
from lrbayes._fitting.preparing import as_incomplete, prepare
from lrbayes._fitting.running import run, warn_of
from lrbayes._models.factor_models import FactorAnalysis, MultivariateNormal
from lrbayes._models.specs import Model

__all__ = ["Imputer"]

_MOST_COLUMNS_OF_FULL_RANK = 100


def _all_numeric(frame: pd.DataFrame) -> bool:
    return all(holds_numbers(column) for _, column in frame.items())


class Imputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Fill holes from a model that is fitted to the training rows, and learns nothing from any others.

    Parameters
    ----------
    model : Model, optional
        By default `MultivariateNormal`, or `FactorAnalysis` beyond 100 columns.
    method : str
        As for `lb.fit`. "auto" is "map", or "gibbs" if there are categories or groups.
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
        self.model = model
        self.method = method
        self.sample_posterior = sample_posterior
        self.draws = draws
        self.random_state = random_state

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.non_deterministic = bool(self.sample_posterior)
        return tags

    def _training_frame(self, data: UserTable) -> pd.DataFrame:
        """The training rows as a frame. scikit-learn notes the number and names of their columns."""
        if hasattr(data, "columns"):
            validate_data(self, data, reset=True, skip_check_array=True)
            return as_table(data).frame
        values = validate_data(
            self, data, reset=True, dtype=np.float64, ensure_all_finite="allow-nan", ensure_min_samples=2
        )
        return pd.DataFrame(values)

    def _new_frame(self, data: UserTable) -> pd.DataFrame:
        """Rows to fill, as a frame with the training rows' column labels."""
        if hasattr(data, "columns"):
            validate_data(self, data, reset=False, skip_check_array=True)
            frame = as_table(data).frame
        elif _all_numeric(self.fit_._record.data.frame):
            values = validate_data(self, data, reset=False, dtype=np.float64, ensure_all_finite="allow-nan")
            frame = pd.DataFrame(values)
        else:
            # The rows of a table with categories come as an array of objects.
            values = validate_data(self, data, reset=False, dtype=None, ensure_all_finite=False)
            frame = pd.DataFrame(values)
        # As everywhere in scikit-learn, columns are matched by position.
        return frame.set_axis(self.fit_.columns.index, axis=1)

    def _chosen_model(self) -> Model:
        if self.model is not None:
            return self.model
        if self.n_features_in_ <= _MOST_COLUMNS_OF_FULL_RANK:
            return MultivariateNormal()
        return FactorAnalysis()

    def _chosen_method(self, needs_chains: bool) -> str:
        if not is_word(self.method, "auto"):
            return self.method
        if needs_chains or self.sample_posterior:
            return "gibbs"
        return "map"

    def fit(self, X: UserTable, y: object = None) -> Self:
        """Fit the model to X, of shape (rows, columns). y is ignored."""
        check_flag("sample_posterior", self.sample_posterior)
        table = as_incomplete(self._training_frame(X))
        progress = Progress(False)
        prepared = prepare(self._chosen_model(), table, (), progress)
        method = self._chosen_method(needs_chains=bool(prepared.joint.unscaled_columns or prepared.joint.groupings))
        options = check_options(method, {"draws": self.draws})
        record, doubts = run(prepared, method, as_seed(self.random_state), progress, options)
        self.fit_ = Fit(record)
        warn_of(doubts)
        return self

    def transform(self, X: UserTable) -> UserTable:
        """Fill X, of shape (rows, columns). The result is an array, or a frame if some column is not numeric."""
        check_is_fitted(self)
        frame = self._new_frame(X)
        filled = self._filled(frame)
        if _all_numeric(filled):
            return filled.to_numpy(float, copy=True, na_value=np.nan)
        return filled

    def _filled(self, frame: pd.DataFrame) -> pd.DataFrame:
        if self.sample_posterior:
            return self.fit_.imputations(1, frame)[0]
        return self.fit_.impute(frame)
