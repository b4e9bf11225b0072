"""``lrbayes sensitivity``: repeat a pooled regression under departures from "missing at random"."""

import sys
from argparse import Namespace
from itertools import chain
from pathlib import Path

import lrbayes as lb
from lrbayes._core.display import printable
from lrbayes._core.errors import DataError, ModelError
from lrbayes._core.files import replacing
from lrbayes.cli._groups import with_dates
from lrbayes.cli._input import read_input, split_names
from lrbayes.cli._models import build_model, level_of, number_of_tables, run_options, sampler_options
from lrbayes.cli._output import check_outputs, show_or_write

_WIDEST_UNRESTRICTED = 100  # columns; a wider table gets a factor model


def run(args: Namespace) -> None:
    """Run the analysis along the grid, and show it."""
    check_outputs(args.file, args.output, plot=args.plot)
    if args.plot:
        _check_plot_format(args.plot)
    if args.method not in (None, "gibbs"):
        raise ModelError("A sensitivity analysis is fitted by gibbs; leave out --method.")
    result = _analyse(args)
    show_or_write(result, result.table, args.output)
    if args.output and not args.quiet:
        _, tipping_points, _ = result._describe()
        print(*map(printable, tipping_points), sep="\n", file=sys.stderr)
    if args.plot:
        _save_plot(result, args.plot)


def _analyse(args: Namespace) -> "lb.Sensitivity":
    """Call `lb.sensitivity` as the flags say."""
    source = read_input(args)
    source.require_one_table("sensitivity")
    frame = with_dates(args, source.frame)
    name = args.model
    if name == "auto":
        name = "normal" if frame.shape[1] <= _WIDEST_UNRESTRICTED else "fa"
    columns = split_names(args.column, frame.columns)
    level = args.level
    if level is not None and columns:
        level = level_of(frame.get(columns[0]), level, "--level")
    return lb.sensitivity(
        build_model(name, args, frame),
        frame,
        args.formula,
        family=args.family,
        column=columns,
        level=level,
        where=args.where,
        slopes=_joined(args.slopes),
        deltas=_joined(args.deltas),
        m=number_of_tables(args, least=2),
        **run_options(args, source),
        **sampler_options(args),
    )


def _joined(lists: list[list[float]] | None) -> list[float] | None:
    """One grid from "-1,0 1", in which both commas and spaces separate."""
    return None if lists is None else list(chain.from_iterable(lists))


def _check_plot_format(path: str) -> None:
    """Refuse an ending that matplotlib does not know."""
    from matplotlib.backend_bases import FigureCanvasBase

    if Path(path).suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise DataError(f"Cannot draw into {path}; end its name with .png, .pdf or .svg.")


def _save_plot(result: "lb.Sensitivity", path: str) -> None:
    """Draw the result into a file."""
    from matplotlib.figure import Figure

    from lrbayes.plots._style import detached

    with detached(), replacing(path) as draft:
        figure = result.plot().figure
        assert isinstance(figure, Figure)  # new axes are never in a subfigure
        figure.savefig(draft, dpi=150)
