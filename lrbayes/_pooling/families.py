"""The families of a GLM: what each takes for an outcome, and what its link makes of the coefficients."""

from lrbayes._formulas import Support
from lrbayes._pooling.estimates import Foreign, Ratio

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


def support_of(family: Foreign) -> Support:
    """The values that a family's outcome may take."""
    kinds = class_names(family)
    return next((support for name, support in _SUPPORTS.items() if name in kinds), Support.REAL)


def link_name(link: Foreign) -> str:
    """A link's own class, in lower case. Its bases say nothing: statsmodels derives Probit from Logit."""
    return type(link).__name__.lower().lstrip("_")


def ratio_of(link: Foreign, support: Support) -> Ratio:
    """What the exponentials of the coefficients are under a link."""
    name = link_name(link)
    if name in ("logit", "multinomiallogit"):
        return Ratio.ODDS
    if name == "cloglog":
        return Ratio.HAZARD
    if name == "log":
        return {Support.BINARY: Ratio.RISK, Support.COUNT: Ratio.RATE}.get(support, Ratio.MEAN)
    return Ratio.NONE
