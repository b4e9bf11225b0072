"""The families of a GLM: what each takes for an outcome, and what its link makes of the coefficients."""

from lrbayes._core.errors import ModelError, check_choice, listing
from lrbayes._formulas import Support
from lrbayes._pooling.estimates import Foreign, Ratio

_NAMES = ("gaussian", "binomial", "poisson", "gamma")
_SUPPORTS = {
    "Binomial": Support.BINARY,
    "Poisson": Support.COUNT,
    "NegativeBinomial": Support.COUNT,
    "Gamma": Support.POSITIVE,
    "InverseGaussian": Support.POSITIVE,
    "Tweedie": Support.NON_NEGATIVE,
}


def class_names(thing: object) -> set[str]:
    """The names of an object's class and its bases, by which it is known without importing its library."""
    return {base.__name__ for base in type(thing).__mro__}


def as_family(family: object) -> Foreign:
    """The statsmodels family for the argument ``family=``, or None for least squares."""
    if family is None:
        return None
    from statsmodels.genmod import families

    if isinstance(family, str):
        check_choice("family", family.lower(), _NAMES)
        if family.lower() == "gamma":
            return families.Gamma(families.links.Log())
        family = getattr(families, family.capitalize())
    if isinstance(family, type) and issubclass(family, families.Family):
        family = family()
    if not isinstance(family, families.Family):
        raise ModelError(
            f"family must be one of {listing(_NAMES)} or a statsmodels family, not {family!r}. "
            "The intervals' level is prob=."
        )
    if isinstance(family, families.Gaussian) and _link_name(family.link) == "identity":
        return None
    return family


def support_of(family: Foreign) -> Support:
    """The values that a family's outcome may take."""
    kinds = class_names(family)
    return next((support for name, support in _SUPPORTS.items() if name in kinds), Support.REAL)


def _link_name(link: Foreign) -> str:
    """A link's own class, in lower case. Its bases say nothing: statsmodels derives Probit from Logit."""
    return type(link).__name__.lower().lstrip("_")


def ratio_of(link: Foreign, support: Support) -> Ratio:
    """What the exponentials of the coefficients are under a link."""
    name = _link_name(link)
    if name in ("logit", "multinomiallogit"):
        return Ratio.ODDS
    if name == "cloglog":
        return Ratio.HAZARD
    if name == "log":
        return {Support.BINARY: Ratio.RISK, Support.COUNT: Ratio.RATE}.get(support, Ratio.MEAN)
    return Ratio.NONE
