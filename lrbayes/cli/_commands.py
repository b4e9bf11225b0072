"""One function per subcommand."""

import sys
from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

import lrbayes as lb
from lrbayes._display import number
from lrbayes._errors import DataError, ModelError
from lrbayes._files import replacing
from lrbayes.cli._models import RUN_OPTIONS, kinds, model_of, names
from lrbayes.cli._writing import check_output, is_text, write_table
from lrbayes.data._containers import require_columns
from lrbayes.data._detect import detect, holds_numbers
from lrbayes.data._reading import read_with_text


def _read(args: Namespace) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    for name in ("output", "save", "report", "plot"):
        check_output(getattr(args, name, None), args.file, table=name == "output")
    # An excluded column is not read as numbers, unless a formula may want it.
    text = names(args.exclude) + args.exclude
    text = [name for name in text if name not in getattr(args, "formula", "") + (getattr(args, "where", "") or "")]
    frame, cells = read_with_text(
        args.file, args.sep, args.decimal, args.encoding, args.header, args.sheet, names(args.na_values), text
    )
    # A Parquet file's index is a column like any other here.
    frame = frame.reset_index(drop=not any(frame.index.names)).rename(columns=str)
    args.exclude = names(args.exclude, frame)
    require_columns(args.exclude, frame.columns, "--exclude")
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1)), cells


def _common(args: Namespace) -> dict[str, Any]:
    return {"random_seed": args.seed, "exclude": args.exclude, "progressbar": not args.quiet}


def _imputations(args: Namespace, frame: pd.DataFrame) -> Any:
    if (model := model_of(args, frame)) is None:
        result = lb.impute(frame, args.m, columns=kinds(args, frame), cores=args.cores, **_common(args))
    else:
        options = {name: getattr(args, name) for name in RUN_OPTIONS}
        result = lb.fit(model, frame, args.method or "gibbs", **options, **_common(args)).imputations(args.m)
    if not args.quiet:
        print(result, file=sys.stderr)
    return result


def _as_written(long: pd.DataFrame, frame: pd.DataFrame, cells: pd.DataFrame) -> pd.DataFrame:
    """Give observed cells their spelling back, such as "1.50", where any reader takes it for the same value."""
    for label, column in frame.items():
        seen, written = column.notna().to_numpy(), cells[label].to_numpy(object)
        if column.dtype.kind == "b":
            long[label] = long[label].map(
                {True: "TRUE", False: "FALSE"} | dict(zip(column[seen], written[seen], strict=True))
            )
        elif column.dtype.kind in "iuf":
            same = np.isclose(
                pd.to_numeric(written, errors="coerce").astype(float), column.to_numpy(float, na_value=np.nan), 1e-12, 0
            )
            values = np.array([int(x) if isinstance(x, float) and x.is_integer() else x for x in long[label]], object)
            long[label] = np.where(np.resize(same, len(long)), np.resize(written, len(long)), values)
    return long


def impute(args: Namespace) -> None:
    (frame, cells), path = _read(args), args.output or "-"
    if ".imp" in frame or ".id" in frame:
        raise DataError(
            "The file has a column .imp or .id, so it seems to hold imputations; analyse it with lrbayes pool."
        )
    imputations = _imputations(args, frame)
    long = imputations.to_long(include_original=True)
    write_table(_as_written(long, frame, cells) if cells is not None and is_text(path) else long, path)
    if args.save:
        imputations.fit.save(args.save)
    if args.report:
        imputations.fit.report(args.report)


def inspect(args: Namespace) -> None:
    frame, lines = _read(args)[0], {}
    for label, column in frame.items():
        kind = "excluded" if label in args.exclude else detect(column, by_values=True)
        shown = f"passed through: {kind}" if isinstance(kind, str) else type(kind).__name__
        lines[label] = {
            "kind": shown,
            "missing": column.isna().sum(),
            "distinct": column.dropna().astype(str).nunique(),
        }
        if holds_numbers(column) and not isinstance(kind, str):
            lines[label] |= column.astype(float).agg(["min", "mean", "max"]).to_dict()
    print(f"{len(frame):,} rows x {frame.shape[1]:,} columns; {frame.isna().sum().sum():,} missing cells\n")
    print(pd.DataFrame(list(lines.values()), list(lines)).to_string(float_format=number, na_rep=""))
    patterns = lb.patterns(frame)
    print(f"\nPatterns of holes ({min(len(patterns), 10)} of {len(patterns):,}):")
    for *missing, count, _ in patterns.head(10).itertuples(index=False):
        print(
            f"{count:>8,} rows: {', '.join(frame.columns[missing][:12]) or 'complete'}{', ...' * (sum(missing) > 12)}"
        )
    try:
        test = lb.mcar_test(frame[[x for x, line in lines.items() if "mean" in line and line["distinct"] > 1]])
        print(f"\nLittle's MCAR test: chi-squared {test.statistic:.1f} on {test.df} df, p = {test.p_value:.3g}")
    except DataError as error:
        print(f"\nLittle's MCAR test was not made. {error}")


def _show(result: Any, table: pd.DataFrame, path: str | None) -> None:
    if path is None:
        title, lines, shown = result._describe()
        print(title, *lines, shown.to_string(float_format=number), sep="\n")
    else:
        write_table(table, path)


def pool(args: Namespace) -> None:
    frame = _read(args)[0]
    if ".imp" in frame and args.model != "auto":
        raise ModelError("The file already holds imputations, so --model has no effect; leave it out.")
    imputations = lb.Imputations.from_long(frame) if ".imp" in frame else _imputations(args, frame)
    pooled = imputations.pool(args.formula, args.family)
    _show(pooled, pooled.table.reset_index(), args.output)


def sensitivity(args: Namespace) -> None:
    frame = _read(args)[0]
    if args.method not in (None, "gibbs"):
        raise ModelError("A sensitivity analysis is fitted by gibbs; leave out --method.")
    model = model_of(args, frame, "normal" if frame.shape[1] <= 100 else "fa")
    grid = {
        name: [x for part in given for x in part] for name in ("slopes", "deltas") if (given := getattr(args, name))
    }
    result = lb.sensitivity(
        model, frame, args.formula, column=names(args.column, frame), where=args.where, m=args.m, family=args.family,
        level=args.level, **grid, **{name: getattr(args, name) for name in RUN_OPTIONS}, **_common(args),
    )  # fmt: skip
    _show(result, result.table, args.output)
    if args.output and not args.quiet:
        print(*result._describe()[1], sep="\n", file=sys.stderr)
    if args.plot:
        from lrbayes.plots._style import detached

        with detached(), replacing(args.plot) as draft:
            figure = result.plot().figure
            if draft.suffix[1:].lower() not in figure.canvas.get_supported_filetypes():
                raise DataError(f"Cannot draw into {args.plot}; end its name with .png, .pdf or .svg.")
            figure.savefig(draft, dpi=150)
