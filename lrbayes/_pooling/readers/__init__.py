"""Reading what an analysis function returns. Each kind of result is read as its library defines it, or refused."""

from lrbayes._core.errors import ModelError
from lrbayes._pooling.estimates import Estimates, Foreign
from lrbayes._pooling.families import class_names
from lrbayes._pooling.readers import effects, scipy_tests
from lrbayes._pooling.readers.fitted_models import read_fitted_model
from lrbayes._pooling.readers.pairs import check_is_pair, read_pair

_READERS = {
    "ContrastResults": effects.read_contrasts,
    "DiscreteMargins": effects.read_margins,
    "GEEMargins": effects.read_margins,
    "PredictionResults": effects.read_predictions,
    "PredictionResultsBase": effects.read_predictions,
    "PredictionResultsWrapper": effects.read_predictions,
    "LinregressResult": scipy_tests.read_linregress,
    "PearsonRResult": scipy_tests.read_pearsonr,
    "TtestResult": scipy_tests.read_t_test,
}


def read(result: Foreign) -> Estimates:
    """The estimates in a result of statsmodels or scipy.stats, or in a pair (estimates, variances or covariance)."""
    kinds = class_names(result)
    for kind, reader in _READERS.items():
        if kind in kinds:
            return reader(result)
    if isinstance(result, tuple | list) and len(result) == 2:
        check_is_pair(result)
        return read_pair(*result)
    if hasattr(result, "params") and "DataFrame" not in kinds and "Series" not in kinds:
        return read_fitted_model(result)
    remedy = "Call .fit() on it" if hasattr(result, "fit") else "Return a fitted statsmodels result"
    raise ModelError(
        f"The analysis returned a {type(result).__name__}, in which there are no estimates with variances to be found. "
        f"{remedy}, or return (estimates, variances)."
    )
