"""A whole table's map to latent columns."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from lrbayes._core.errors import DataError, listing, warn
from lrbayes._core.types import Array, Label
from lrbayes._data.codecs import Codec, Constant, Numbers, fit_codec
from lrbayes._data.containers import require_columns
from lrbayes._data.detect import detect
from lrbayes._data.kinds import Kind
from lrbayes._data.missing_codes import warn_of_missing_codes
from lrbayes.inference._rows import Rows


@dataclass(frozen=True)
class Encoding:
    codecs: tuple[Codec, ...]
    passed: tuple[tuple[Label, str], ...] = ()  # columns left as they are, each with the reason
    variances: tuple[float, ...] | None = None  # see `Layout`

    @cached_property
    def spans(self) -> dict[Label, range]:
        """Each modelled column's latent columns."""
        ends = np.cumsum([len(codec.cuts) for codec in self.codecs]).tolist()
        return {codec.label: range(end - len(codec.cuts), end) for codec, end in zip(self.codecs, ends, strict=True)}

    @cached_property
    def by_label(self) -> dict[Label, Codec]:
        return {codec.label: codec for codec in self.codecs}

    @cached_property
    def owners(self) -> list[Codec]:
        """The codec of each latent column."""
        return [codec for codec in self.codecs for _ in codec.cuts]

    @cached_property
    def latent_labels(self) -> list[Label]:
        """A latent column has its column's label, and the level too if the column has several."""
        return [
            codec.label if len(codec.cuts) == 1 else f"{codec.label}[{codec.levels[at]}]"  # type: ignore[union-attr]
            for codec in self.codecs
            for at in range(len(codec.cuts))
        ]

    def codes(self, frame: pd.DataFrame) -> dict[Label, Array]:
        """Each modelled column as numbers, with NaN in its holes."""
        columns = dict(frame.items())
        if absent := [codec.label for codec in self.codecs if codec.label not in columns]:
            raise DataError(f"The table lacks {listing(absent)}. Add each as a column, empty if it is unknown.")
        return {codec.label: codec.codes(columns[codec.label]) for codec in self.codecs}

    def rows(self, codes: Mapping[Label, Array], void: Mapping[Label, Array]) -> Rows:
        """Encode. `void` marks the cells that do not apply."""
        n = len(next(iter(codes.values())))
        values, bounded = np.empty((n, len(self.owners))), []
        for codec in self.codecs:
            latents = codec.encode(codes[codec.label], ~void[codec.label] if codec.label in void else True)
            for at, latent in zip(self.spans[codec.label], latents, strict=True):
                values[:, at] = latent.exact
                if latent.lower is not None:
                    bounded.append((latent.lower, latent.upper, np.broadcast_to(latent.levels, n)))
        return Rows(values, None, *(np.ascontiguousarray(np.transpose(part)) for part in zip(*bounded, strict=True)))


def _on_one_scale(codecs: list[Codec]) -> Encoding:
    """Give all untransformed columns one unit, their root mean square."""
    spreads = {codec.label: codec.scale.spread for codec in codecs if isinstance(codec, Numbers) and codec.linear}
    unit = float(np.sqrt(np.mean(np.square(list(spreads.values()) or [1.0]))))
    if small := [label for label, spread in spreads.items() if spread < unit / 30]:
        warn(
            f"With standardize=False the priors are on one scale for all columns, and {listing(small)} vary over "
            "30 times less than that. Their uncertainty may be overstated; use standardize=True."
        )
    rescaled = tuple(
        replace(codec, scale=replace(codec.scale, spread=unit))
        if isinstance(codec, Numbers) and codec.label in spreads
        else codec
        for codec in codecs
    )
    variances = tuple((spreads.get(codec.label, unit) / unit) ** 2 for codec in codecs for _ in codec.cuts)
    return Encoding(rescaled, variances=variances)


def _warn_of_stacked_tables(frame: pd.DataFrame, exclude: Collection[Label]) -> None:
    """Warn if a column numbers imputations, as in the long forms of mice, Stata, SPSS and SAS."""
    for label in (".imp", "_mi_m", "Imputation_", "_Imputation_"):
        if label in list(frame.columns) and label not in exclude and frame[label].nunique() > 1:
            warn(
                f"Column {label!r} suggests that the table is several imputations stacked. Fitting them as one counts "
                "each row many times, and intervals come out too narrow. Read them with lb.Imputations.from_long."
            )


def fit_encoding(
    frame: pd.DataFrame,
    kinds: Mapping[Label, Kind | str] | str | None,
    exclude: Collection[Label],
    standardize: bool,
    first_levels: Mapping[Label, Any],
) -> Encoding:
    named: Mapping[Label, Kind | str] = kinds if isinstance(kinds, Mapping) else {}
    require_columns(exclude, frame.columns, "exclude")
    require_columns(named, frame.columns, "columns")
    warn_of_missing_codes(frame, exclude)
    _warn_of_stacked_tables(frame, exclude)
    codecs, passed, excluded = [], [], set(exclude)
    for label, column in frame.items():
        kind = "excluded" if label in excluded else named.get(label, "auto" if kinds == "auto" else "dtype")
        if kind in ("auto", "dtype"):
            kind = detect(column, by_values=kind == "auto")
        if isinstance(kind, str):
            passed.append((label, kind))
            continue
        codecs.append(fit_codec(column, kind, first_levels.get(label)))
        if isinstance(codec := codecs[-1], Constant) and column.hasnans:
            warn(f"Column {label!r} is constant where it is observed, so its holes are filled with {codec.value!r}.")
    if unusable := [f"{label!r} ({reason})" for label, reason in passed if reason != "excluded"]:
        warn(
            f"Passed through untouched, holes included: {', '.join(unusable)}. Name them in exclude= to silence "
            "this, or give one a kind with columns= to model it."
        )
    if not any(codec.cuts for codec in codecs):
        raise DataError("No column is left to model: each is constant, excluded, an identifier, text or a date.")
    return replace(Encoding(tuple(codecs)) if standardize else _on_one_scale(codecs), passed=tuple(passed))


def void_cells(frame: pd.DataFrame, not_applicable: Any) -> dict[Label, Array]:
    """Read the user's marks of cells that must stay empty: a boolean frame, or a dict of masks or functions."""
    if not_applicable is None:
        return {}
    if not hasattr(not_applicable, "items"):
        raise DataError("not_applicable must be a boolean frame, or a dict from a column to a mask of rows.")
    marks = dict(not_applicable.items())
    require_columns(marks, frame.columns, "not_applicable")
    void = {label: row_mask(frame, mark, f"not_applicable[{label!r}]") for label, mark in marks.items()}
    for label, mask in void.items():
        if (clash := mask & frame[label].notna().to_numpy()).any():
            raise DataError(
                f"Column {label!r} is marked not applicable in row {listing(frame.index[clash])}, but has a value "
                "there. Empty the cell, or correct the mark."
            )
    return {label: mask for label, mask in void.items() if mask.any()}


def row_mask(frame: pd.DataFrame, mark: Any, role: str) -> Array:
    """A boolean per row, from a mask, an expression or a function of the frame. A series is matched by its index."""
    try:
        if isinstance(mark, str):
            mark = frame.eval(mark)
        elif callable(mark):
            mark = mark(frame.copy())
    except (AttributeError, LookupError, NameError, NotImplementedError, SyntaxError, TypeError, ValueError) as error:
        raise DataError(f"{role} cannot be evaluated: {error}. The columns are {listing(frame.columns)}.") from error
    if isinstance(mark, pd.Series):
        if not mark.index.equals(frame.index):
            if mark.index.has_duplicates or not frame.index.isin(mark.index).all():
                raise DataError(f"The index of {role} does not match the table's.")
            mark = mark.reindex(frame.index)
        mark = mark.to_numpy(bool, na_value=False) if mark.dtype.kind == "b" else mark
    mask = np.array(mark)
    if mask.dtype != bool or mask.shape != (len(frame),):
        raise DataError(f"{role} must give True or False for each of the {len(frame)} rows.")
    return mask
