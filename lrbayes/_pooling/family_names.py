"""From the argument ``family=`` to what fits it."""

from lrbayes._core.errors import ModelError, check_choice, listing
from lrbayes._pooling.categorical import Multinomial, Ordinal
from lrbayes._pooling.cox import Cox
from lrbayes._pooling.families import link_name
from lrbayes._pooling.fitters import Fitter
from lrbayes._pooling.linear import Glm, LeastSquares
from lrbayes._pooling.negative_binomial import NegativeBinomial

_OWN: dict[str, Fitter] = {one.name: one for one in (NegativeBinomial(), Ordinal(), Multinomial(), Cox())}
_NAMES = ("gaussian", "binomial", "poisson", "gamma", *_OWN)


def as_family(family: object) -> Fitter | None:
    """The fitter for a name or a statsmodels family. None leaves the choice to the formula."""
    if family is None:
        return None
    if isinstance(family, str) and family.lower() in _OWN:
        return _OWN[family.lower()]
    from statsmodels.genmod import families

    if isinstance(family, str):
        check_choice("family", family.lower(), _NAMES)
        if family.lower() == "gamma":
            return Glm(families.Gamma(families.links.Log()))
        family = getattr(families, family.capitalize())
    if isinstance(family, type) and issubclass(family, families.Family):
        family = family()
    if not isinstance(family, families.Family):
        raise ModelError(
            f"family must be one of {listing(_NAMES)} or a statsmodels family, not {family!r}. "
            "The intervals' level is prob=."
        )
    if isinstance(family, families.Gaussian) and link_name(family.link) == "identity":
        return LeastSquares()
    return Glm(family)
