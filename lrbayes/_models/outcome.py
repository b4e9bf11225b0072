"""`Outcome`, the analysis as a part of a model."""

import re
from dataclasses import dataclass

from lrbayes._core.arguments import described
from lrbayes._core.errors import ModelError, check_choice

FAMILIES = ("gaussian", "binomial", "poisson", "negative_binomial", "ordinal", "cox")


@dataclass(frozen=True)
class Outcome:
    """A regression that the imputations must agree with, products and curves included.

    The model to which it is given then describes the predictors. Columns that the formula lacks still help: they may
    depend on the predictors and on the outcome.

    Parameters
    ----------
    formula : str
        As for `Imputations.pool`. A term such as ``(1 + x | school)`` also gives the other columns random intercepts,
        and each of the model's ``groups`` gives the outcome one.
    family : {"gaussian", "binomial", "poisson", "negative_binomial", "ordinal", "cox"}, optional
        By default "cox" for ``Surv(time, event) ~ ...``, and otherwise "gaussian".

    Examples
    --------
    >>> model = lb.MultivariateNormal(outcome=lb.Outcome("np.log(Ozone) ~ Solar.R * Temp + Wind"))
    >>> model.outcome.family
    'gaussian'
    """

    formula: str
    family: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.formula, str) or "~" not in self.formula:
            raise ModelError(f"The analysis must be a formula such as 'y ~ x * z', not {described(self.formula)}.")
        is_survival = re.match(r"\s*Surv\s*\(", self.formula) is not None
        family = self.family or ("cox" if is_survival else "gaussian")
        family = family.lower() if isinstance(family, str) else family
        check_choice("family", family, FAMILIES)
        if is_survival != (family == "cox"):
            raise ModelError("family='cox' and an outcome Surv(time, event) go together; give both or neither.")
        object.__setattr__(self, "family", family)
