"""Which fits gave a set of completed tables, and one verdict on them all."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import pandas as pd

from lrbayes._pooling import Imputer
from lrbayes._posterior.diagnostics import Diagnostics, too_few_draws
from lrbayes._posterior.record import FitRecord


class Source(NamedTuple):
    """A fit that gave tables."""

    name: str
    record: FitRecord
    n_tables: int


@dataclass(frozen=True, eq=False)
class Provenance:
    """The origin of some tables. Those of another tool have no source."""

    sources: tuple[Source, ...] = ()  # the one that gave most comes first
    choices: pd.DataFrame | None = None  # the models that `impute` tried, without their fits

    @property
    def n_drawn(self) -> int:
        """How many tables the sources gave. A slice of `impute`'s tables has fewer."""
        return sum(source.n_tables for source in self.sources)

    @property
    def imputer(self) -> Imputer | None:
        """What the sources can hold beyond straight lines. They all have the same outcome model, or none."""
        if not self.sources:
            return None
        outcome = self.sources[0].record.posterior.bound.spec.outcome
        of_mixtures = sum(source.n_tables for source in self.sources if source.record.posterior.joint.n_clusters > 1)
        return Imputer(None if outcome is None else outcome.formula, is_mixture=2 * of_mixtures > self.n_drawn)

    @property
    def diagnostics(self) -> Diagnostics | None:
        """The worst of the sources' verdicts and figures, with all their messages."""
        if not self.sources:
            return None
        each = [source.record.diagnostics for source in self.sources]
        messages = self._messages() + self._own_doubts()
        if len(each) == 1:
            return replace(each[0], messages=messages)
        return Diagnostics(
            converged=all(own.converged for own in each),
            max_rhat=float(pd.Series([own.max_rhat for own in each]).max()),
            min_ess=float(pd.Series([own.min_ess for own in each]).min()),
            messages=messages,
        )

    def _messages(self) -> list[str]:
        """Those of the main fit, and then what each other fit adds, under its name."""
        main, *others = self.sources
        said = main.record.diagnostics.messages
        messages = list(said)
        for name, record, _ in others:
            messages += [f'In "{name}": {message}' for message in record.diagnostics.messages if message not in said]
        return messages

    def _own_doubts(self) -> list[str]:
        """What no single fit can know: the number of tables that were asked of it, or its name among several."""
        if self.choices is None:
            (source,) = self.sources
            return too_few_draws(source.record.diagnostics.min_ess, source.n_tables)
        slow = [source for source in self.sources if not source.record.diagnostics.converged]
        if not slow or len(self.sources) == 1:
            return []
        names = "; ".join(source.name for source in slow)
        n_doubtful = sum(source.n_tables for source in slow)
        return [f"Chains that have not converged gave {n_doubtful} of the {self.n_drawn} tables: {names}."]
