"""A whole table's map to latent columns."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from lrbayes._core.arguments import require_columns
from lrbayes._core.errors import DataError, listing, warn
from lrbayes._core.types import Label, Matrix, Vector
from lrbayes._data.choosing import EXCLUDED, GROUPS, LIMITS, choose_codecs
from lrbayes._data.codecs import Codec, IntervalCells, LatentColumn, Levels, Numbers
from lrbayes._data.coded import CodedTable as CodedTable
from lrbayes._data.coded import read_cells
from lrbayes._data.covariates import Category, Regressor
from lrbayes._data.groups import GroupColumn
from lrbayes._data.incomplete import IncompleteTable, Rule
from lrbayes._data.joining import JoinedDummies
from lrbayes._data.kinds import Kind
from lrbayes._data.limits import Bracketed
from lrbayes._data.marks import row_mask as row_mask
from lrbayes._data.marks import void_cells as void_cells
from lrbayes._data.relating import fit_relations
from lrbayes._data.relations import Relations
from lrbayes._data.responses import ResponseCodec


@dataclass(frozen=True)
class Encoding:
    """The codecs of a table's modelled columns, in the table's order."""

    codecs: tuple[Codec, ...]
    passed: tuple[tuple[Label, str], ...] = ()  # columns left as they are, each with the reason
    variances: tuple[float, ...] | None = None  # of the latent columns, if they are not standardised one by one
    joined: tuple[JoinedDummies, ...] = ()
    relations: Relations = field(default_factory=Relations)

    @cached_property
    def variables(self) -> tuple[Codec, ...]:
        """The columns' codecs, and then those of the categories that 0/1 columns stand for."""
        return (*self.codecs, *(dummies.codec for dummies in self.joined))

    @cached_property
    def spans(self) -> dict[Label, range]:
        """Each modelled column's latent columns."""
        return {codec.label: self.variable_spans[codec.label] for codec in self.codecs}

    @cached_property
    def variable_spans(self) -> dict[Label, range]:
        """The same for all of `variables`."""
        spans = {}
        start = 0
        for codec in self.variables:
            spans[codec.label] = range(start, start + len(codec.cuts))
            start += len(codec.cuts)
        return spans

    @cached_property
    def by_label(self) -> dict[Label, Codec]:
        """Each modelled column's codec, and each joined category's."""
        return {codec.label: codec for codec in self.variables}

    @cached_property
    def owners(self) -> list[Codec]:
        """The codec of each latent column."""
        owners = []
        for codec in self.variables:
            owners += [codec] * len(codec.cuts)
        return owners

    @cached_property
    def latent_labels(self) -> list[Label]:
        """A latent column has its column's label, and the level too if the column has several."""
        labels: list[Label] = []
        for codec in self.variables:
            if isinstance(codec, Levels) and len(codec.cuts) > 1:
                labels += [f"{codec.label}[{level}]" for level in codec.levels[:-1]]
            elif codec.cuts:
                labels.append(codec.label)
        return labels

    @cached_property
    def categories(self) -> list[Category]:
        """The categorical covariates, those with most levels first: each is modelled given those before it."""
        found = [codec for codec in self.variables if isinstance(codec, Category)]
        return sorted(found, key=lambda codec: -len(codec.levels))

    @cached_property
    def regressors(self) -> list[Regressor]:
        """The numeric covariates."""
        return [codec for codec in self.codecs if isinstance(codec, Regressor)]

    @cached_property
    def covariate_positions(self) -> dict[Label, int]:
        """Where each covariate is among the columns of `CodedTable.covariates`."""
        codecs: list[Codec] = [*self.categories, *self.regressors]
        return {codec.label: at for at, codec in enumerate(codecs)}

    @cached_property
    def responses(self) -> list[ResponseCodec]:
        """The columns of an outcome model's left side."""
        return [codec for codec in self.codecs if isinstance(codec, ResponseCodec)]

    @cached_property
    def group_columns(self) -> list[GroupColumn]:
        """The columns that have one value in each group."""
        return [codec for codec in self.codecs if isinstance(codec, GroupColumn)]

    @cached_property
    def positions(self) -> dict[Label, int]:
        """As `covariate_positions`; then the `responses` and the `group_columns`, which are kept beside those."""
        labels = [*self.covariate_positions, *(codec.label for codec in self.responses)]
        labels += [codec.label for codec in self.group_columns]
        return {label: at for at, label in enumerate(labels)}

    @cached_property
    def drawn(self) -> list[Label]:
        """The columns whose holes are drawn: all but the constants, the numeric covariates and the dependent ones."""
        return [codec.label for codec in self.codecs if codec.cuts or isinstance(codec, Category | GroupColumn)]

    @property
    def unusable(self) -> dict[Label, str]:
        """Why each column was passed through that the user did not exclude."""
        return {label: reason for label, reason in self.passed if reason not in (EXCLUDED, LIMITS, GROUPS)}

    def codes(self, frame: pd.DataFrame) -> dict[Label, Vector]:
        """Each modelled column as numbers, with NaN in its holes."""
        columns = dict(frame.items())
        absent = [codec.label for codec in self.codecs if codec.label not in columns]
        if absent:
            raise DataError(f"The table lacks {listing(absent)}. Add each as a column, empty if it is unknown.")
        return {codec.label: codec.codes(columns[codec.label]) for codec in self.codecs}

    def variable_codes(self, frame: pd.DataFrame) -> dict[Label, Vector]:
        """The same for all of `variables`."""
        codes = self.codes(frame)
        return codes | {dummies.codec.label: dummies.codes(codes) for dummies in self.joined}

    def encode(self, data: IncompleteTable) -> CodedTable:
        """Put the fitted table, or new rows like it, on the latent scale."""
        table = read_cells(data, self.by_label, self.variable_codes(data.frame), self.relations)
        latent = np.empty((len(data), len(self.owners)))
        intervals = []
        for codec in self.variables:
            for at, column in zip(self.variable_spans[codec.label], _latent_columns(codec, table), strict=True):
                latent[:, at] = column.exact
                if column.intervals is not None:
                    intervals.append(column.intervals)
        return replace(
            table, latent=latent, intervals=_side_by_side(intervals), covariates=self._covariates(table.codes)
        )

    def _covariates(self, codes: Mapping[Label, Vector]) -> Matrix | None:
        """The covariates side by side (n, c), if there are any."""
        columns = [codes[codec.label] for codec in self.categories]
        columns += [codec.scale.latent(codes[codec.label]) for codec in self.regressors]
        columns += [codec.stored(np.nan_to_num(codes[codec.label], nan=codec.typical)) for codec in self.responses]
        # The groups' part fills in their holes.
        columns += [np.nan_to_num(codes[codec.label]) for codec in self.group_columns]
        return np.column_stack(columns) if columns else None


def _latent_columns(codec: Codec, table: CodedTable) -> list[LatentColumn]:
    """What is observed of one variable's latent columns. The limits of a constrained cell are its constraint's."""
    codes = table.codes[codec.label]
    applies = table.has_own_limits(codec.label)
    if isinstance(codec, Bracketed):
        return [codec.encode_within(codes, table.limits[codec.label], applies)]
    return codec.encode(codes, applies)


def _side_by_side(columns: list[IntervalCells]) -> IntervalCells | None:
    """The interval cells of several latent columns as arrays (n, columns), if there are any."""
    if not columns:
        return None
    lower, upper = zip(*columns, strict=True)
    return IntervalCells(np.column_stack(lower), np.column_stack(upper))


def _on_one_scale(encoding: Encoding) -> Encoding:
    """Give all untransformed columns one unit, the root mean square of their standard deviations."""
    codecs = encoding.variables
    gaussian = [codec for codec in codecs if isinstance(codec, Numbers) and codec.linear and codec.cuts]
    spreads = {codec.label: codec.scale.spread for codec in gaussian}
    unit = float(np.sqrt(np.mean(np.square(list(spreads.values()) or [1.0]))))
    small = [label for label, spread in spreads.items() if spread < unit / 30]
    if small:
        warn(
            f"With standardize=False the priors are on one scale for all columns, and {listing(small)} vary over "
            "30 times less than that. Their uncertainty may be overstated; use standardize=True."
        )
    rescaled: list[Codec] = []
    variances = []
    for codec in codecs:
        if isinstance(codec, Numbers) and codec.label in spreads:
            rescaled.append(replace(codec, scale=replace(codec.scale, spread=unit)))
            variances.append((spreads[codec.label] / unit) ** 2)
        else:
            rescaled.append(codec)
            variances += [1.0] * len(codec.cuts)
    return replace(encoding, codecs=tuple(rescaled[: len(encoding.codecs)]), variances=tuple(variances))


def _warn_of_unusable_columns(unusable: Mapping[Label, str]) -> None:
    """Warn of columns that are passed through though the user did not ask for it."""
    if unusable:
        reasons = ", ".join(f"{label!r} ({reason})" for label, reason in unusable.items())
        warn(
            f"Passed through untouched, holes included: {reasons}. Name them in exclude= to silence "
            "this, or give one a kind with columns= to model it."
        )


def _check_covariates(frame: pd.DataFrame, covariates: Collection[Label], exclude: Collection[Label]) -> None:
    """Require that the covariates are in the table, and not excluded."""
    require_columns(covariates, frame.columns, "covariates")
    both = [label for label in covariates if label in exclude]
    if both:
        raise DataError(f"{listing(both)} is both a covariate and excluded; name it in only one of the two.")


def fit_encoding(
    frame: pd.DataFrame,
    kinds: Mapping[Label, Kind | str] | str | None,
    exclude: Collection[Label],
    standardize: bool,
    first_levels: Mapping[Label, object],
    covariates: Collection[Label] = (),
    rules: Sequence[Rule] = (),
    given: Mapping[Label, Codec | str] | None = None,
) -> Encoding:
    """Fit a codec to each column that can be modelled. `kinds` is a model's ``columns=``.

    For some columns the codec is `given`, or the reason for which they are passed through.
    """
    require_columns(exclude, frame.columns, "exclude")
    if isinstance(kinds, Mapping):
        require_columns(kinds, frame.columns, "columns")
    _check_covariates(frame, covariates, exclude)
    asked = kinds if isinstance(kinds, Mapping) else dict.fromkeys(frame.columns, kinds)
    chosen = choose_codecs(frame, asked, exclude, first_levels, covariates, given or {})
    encoding = Encoding(chosen.codecs, chosen.passed, joined=chosen.joined)
    _warn_of_unusable_columns(encoding.unusable)
    if not encoding.owners and encoding.group_columns:
        labels = listing([codec.label for codec in encoding.group_columns])
        raise DataError(
            f"Every column that is left to model ({labels}) has one value in each group. Keep one row of each group, "
            "and leave out groups=."
        )
    if not encoding.owners:
        raise DataError(
            "No column is left to model: each is constant, excluded, a covariate, an identifier, text or a date, "
            "or is derived."
        )
    if not standardize:
        encoding = _on_one_scale(encoding)
    if not rules and len(encoding.drawn) == len(encoding.codecs):
        return encoding
    return replace(encoding, relations=fit_relations(frame, encoding.by_label, encoding.variable_codes(frame), rules))
