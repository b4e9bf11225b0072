"""A whole table's map to latent columns."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from lrbayes._core.arguments import require_columns
from lrbayes._core.errors import DataError, listing, warn
from lrbayes._core.types import Label, Mask, Matrix, Vector
from lrbayes._data.codecs import Codec, Constant, IntervalCells, Levels, Numbers, fit_codec
from lrbayes._data.covariates import Category, Regressor, fit_covariate
from lrbayes._data.detect import detect
from lrbayes._data.incomplete import IncompleteTable
from lrbayes._data.kinds import Empirical, Kind
from lrbayes._data.missing_codes import warn_of_missing_codes
from lrbayes._data.ranks import fit_ranks

_EXCLUDED = "excluded"


@dataclass(frozen=True, eq=False)
class CodedTable:
    """A table as codes by column, and on the latent scale."""

    frame: pd.DataFrame
    codecs: Mapping[Label, Codec]
    codes: Mapping[Label, Vector]  # (n,) of each modelled column, with NaN in its empty cells
    latent: Matrix  # (n, p) NaN unless known exactly
    intervals: IntervalCells | None  # (n, columns) of the latent columns that can have such cells
    not_applicable: Mapping[Label, Mask]
    subgroups: Mapping[Label, Mask]  # see `IncompleteTable`
    covariates: Matrix | None = None  # (n, c) the categories' codes, and then the standardised numbers

    def observed(self, label: Label) -> Mask:
        """Which of a column's cells have a value."""
        return ~np.isnan(self.codes[label])

    def holes(self, label: Label) -> Mask:
        """Which of a column's cells are to be filled: the empty ones that apply."""
        empty = np.isnan(self.codes[label])
        if label in self.not_applicable:
            return empty & ~self.not_applicable[label]
        return empty


@dataclass(frozen=True)
class Encoding:
    """The codecs of a table's modelled columns, in the table's order."""

    codecs: tuple[Codec, ...]
    passed: tuple[tuple[Label, str], ...] = ()  # columns left as they are, each with the reason
    variances: tuple[float, ...] | None = None  # of the latent columns, if they are not standardised one by one

    @cached_property
    def spans(self) -> dict[Label, range]:
        """Each modelled column's latent columns."""
        spans = {}
        start = 0
        for codec in self.codecs:
            spans[codec.label] = range(start, start + len(codec.cuts))
            start += len(codec.cuts)
        return spans

    @cached_property
    def by_label(self) -> dict[Label, Codec]:
        """Each modelled column's codec."""
        return {codec.label: codec for codec in self.codecs}

    @cached_property
    def owners(self) -> list[Codec]:
        """The codec of each latent column."""
        owners = []
        for codec in self.codecs:
            owners += [codec] * len(codec.cuts)
        return owners

    @cached_property
    def latent_labels(self) -> list[Label]:
        """A latent column has its column's label, and the level too if the column has several."""
        labels: list[Label] = []
        for codec in self.codecs:
            if isinstance(codec, Levels) and len(codec.cuts) > 1:
                labels += [f"{codec.label}[{level}]" for level in codec.levels[:-1]]
            elif codec.cuts:
                labels.append(codec.label)
        return labels

    @cached_property
    def categories(self) -> list[Category]:
        """The categorical covariates, those with most levels first: each is modelled given those before it."""
        found = [codec for codec in self.codecs if isinstance(codec, Category)]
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
    def drawn(self) -> list[Label]:
        """The columns whose holes are drawn: all but the constants and the numeric covariates."""
        return [codec.label for codec in self.codecs if codec.cuts or isinstance(codec, Category)]

    @property
    def unusable(self) -> dict[Label, str]:
        """Why each column was passed through that the user did not exclude."""
        return {label: reason for label, reason in self.passed if reason != _EXCLUDED}

    def codes(self, frame: pd.DataFrame) -> dict[Label, Vector]:
        """Each modelled column as numbers, with NaN in its holes."""
        columns = dict(frame.items())
        absent = [codec.label for codec in self.codecs if codec.label not in columns]
        if absent:
            raise DataError(f"The table lacks {listing(absent)}. Add each as a column, empty if it is unknown.")
        return {codec.label: codec.codes(columns[codec.label]) for codec in self.codecs}

    def encode(self, data: IncompleteTable) -> CodedTable:
        """Put the fitted table, or new rows like it, on the latent scale."""
        codes = self.codes(data.frame)
        latent = np.empty((len(data), len(self.owners)))
        intervals = []
        for codec in self.codecs:
            columns = codec.encode(codes[codec.label], data.applies(codec.label))
            for at, column in zip(self.spans[codec.label], columns, strict=True):
                latent[:, at] = column.exact
                if column.intervals is not None:
                    intervals.append(column.intervals)
        cells = _side_by_side(intervals)
        marks = (data.not_applicable, data.subgroups)
        return CodedTable(data.frame, self.by_label, codes, latent, cells, *marks, self._covariates(codes))

    def _covariates(self, codes: Mapping[Label, Vector]) -> Matrix | None:
        """The covariates side by side (n, c), if there are any."""
        columns = [codes[codec.label] for codec in self.categories]
        columns += [codec.scale.latent(codes[codec.label]) for codec in self.regressors]
        return np.column_stack(columns) if columns else None


def _side_by_side(columns: list[IntervalCells]) -> IntervalCells | None:
    """The interval cells of several latent columns as arrays (n, columns), if there are any."""
    if not columns:
        return None
    lower, upper = zip(*columns, strict=True)
    return IntervalCells(np.column_stack(lower), np.column_stack(upper))


def _on_one_scale(codecs: list[Codec]) -> Encoding:
    """Give all untransformed columns one unit, the root mean square of their standard deviations."""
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
    return Encoding(tuple(rescaled), variances=tuple(variances))


def _warn_of_stacked_tables(frame: pd.DataFrame, exclude: Collection[Label]) -> None:
    """Warn if a column numbers imputations, as in the long forms of mice, Stata, SPSS and SAS."""
    for label in (".imp", "_mi_m", "Imputation_", "_Imputation_"):
        if label in list(frame.columns) and label not in exclude and frame[label].nunique() > 1:
            warn(
                f"Column {label!r} suggests that the table is several imputations stacked. Fitting them as one counts "
                "each row many times, and intervals come out too narrow. Read them with lb.Imputations.from_long."
            )


def _warn_of_unusable_columns(unusable: Mapping[Label, str]) -> None:
    """Warn of columns that are passed through though the user did not ask for it."""
    if unusable:
        reasons = ", ".join(f"{label!r} ({reason})" for label, reason in unusable.items())
        warn(
            f"Passed through untouched, holes included: {reasons}. Name them in exclude= to silence "
            "this, or give one a kind with columns= to model it."
        )


def _codec_of(column: pd.Series, asked: Kind | str | None, first_level: object, is_covariate: bool) -> Codec | str:
    """The codec of the kind that was asked for or is detected, or else why the column cannot be modelled."""
    if is_covariate:
        return fit_covariate(column, asked)
    kind = asked if isinstance(asked, Kind) else detect(column, by_values=asked == "auto")
    if isinstance(kind, str):
        return kind
    if isinstance(kind, Empirical):
        return fit_ranks(column, kind)
    return fit_codec(column, kind, first_level)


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
) -> Encoding:
    """Fit a codec to each column that can be modelled. `kinds` is a model's ``columns=``."""
    require_columns(exclude, frame.columns, "exclude")
    if isinstance(kinds, Mapping):
        require_columns(kinds, frame.columns, "columns")
    _check_covariates(frame, covariates, exclude)
    warn_of_missing_codes(frame, exclude)
    _warn_of_stacked_tables(frame, exclude)

    codecs = []
    passed = []
    excluded = set(exclude)
    for label, column in frame.items():
        asked = kinds.get(label) if isinstance(kinds, Mapping) else kinds
        is_covariate = label in covariates
        codec = _EXCLUDED if label in excluded else _codec_of(column, asked, first_levels.get(label), is_covariate)
        if isinstance(codec, str):
            passed.append((label, codec))
            continue
        if isinstance(codec, Constant) and column.hasnans:
            warn(f"Column {label!r} is constant where it is observed, so its holes are filled with {codec.value!r}.")
        codecs.append(codec)
    encoding = Encoding(tuple(codecs), tuple(passed))
    _warn_of_unusable_columns(encoding.unusable)
    if not encoding.owners:
        raise DataError(
            "No column is left to model: each is constant, excluded, a covariate, an identifier, text or a date."
        )
    return encoding if standardize else replace(_on_one_scale(codecs), passed=encoding.passed)


def void_cells(frame: pd.DataFrame, not_applicable: object) -> dict[Label, Mask]:
    """Read the user's marks of cells that must stay empty: a boolean frame, or a dict of masks or functions."""
    if not_applicable is None:
        return {}
    if not hasattr(not_applicable, "items"):
        raise DataError("not_applicable must be a boolean frame, or a dict from a column to a mask of rows.")
    marks = dict(not_applicable.items())
    require_columns(marks, frame.columns, "not_applicable")
    masks = {label: row_mask(frame, mark, f"not_applicable[{label!r}]") for label, mark in marks.items()}
    for label, mask in masks.items():
        clash = mask & frame[label].notna().to_numpy()
        if clash.any():
            raise DataError(
                f"Column {label!r} is marked not applicable in row {listing(frame.index[clash])}, but has a value "
                "there. Empty the cell, or correct the mark."
            )
    return {label: mask for label, mask in masks.items() if mask.any()}


def _evaluated(frame: pd.DataFrame, mark: object, role: str) -> object:
    """The value of an expression or of a function on the frame. Anything else is its own value."""
    try:
        if isinstance(mark, str):
            return frame.eval(mark)
        return mark(frame.copy()) if callable(mark) else mark
    except (AttributeError, LookupError, NameError, NotImplementedError, SyntaxError, TypeError, ValueError) as error:
        raise DataError(f"{role} cannot be evaluated: {error}. The columns are {listing(frame.columns)}.") from error


def _aligned(frame: pd.DataFrame, mark: pd.Series, role: str) -> object:
    """A series in the order of the frame's rows. An unknown truth value counts as False."""
    if not mark.index.equals(frame.index):
        if mark.index.has_duplicates or not frame.index.isin(mark.index).all():
            raise DataError(f"The index of {role} does not match the table's.")
        mark = mark.reindex(frame.index)
    return mark.to_numpy(bool, na_value=False) if mark.dtype.kind == "b" else mark


def row_mask(frame: pd.DataFrame, mark: object, role: str) -> Mask:
    """A boolean per row, from a mask, an expression or a function of the frame. A series is matched by its index."""
    mark = _evaluated(frame, mark, role)
    if isinstance(mark, pd.Series):
        mark = _aligned(frame, mark, role)
    mask = np.array(mark)
    if mask.dtype != bool or mask.shape != (len(frame),):
        raise DataError(f"{role} must give True or False for each of the {len(frame)} rows.")
    return mask
