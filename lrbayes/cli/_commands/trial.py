"""``lrbayes trial``: a randomised trial's effects, by reference-based imputation."""

from argparse import Namespace
from collections.abc import Sequence
from contextlib import suppress

import pandas as pd

import lrbayes as lb
from lrbayes._core.display import printable, text_table
from lrbayes._core.errors import warn
from lrbayes._core.types import Label
from lrbayes._data.containers import require_columns
from lrbayes._data.missing_codes import warn_of_missing_codes
from lrbayes._io.options import ReadOptions
from lrbayes._io.reading import read_file
from lrbayes._io.writing import write_table
from lrbayes.cli._arguments import TRIAL_M
from lrbayes.cli._input import read_input, split_names
from lrbayes.cli._output import check_outputs

_PRINTED = ["estimate", "std_error", "lower", "upper", "p_value"]


def run(args: Namespace) -> None:
    """Print the effects or write them, and then any report."""
    for source in (args.file, args.events or "-"):
        check_outputs(source, args.output, report=args.report)
    if args.method == "jackknife" and args.m is not None and args.report is None:
        warn("The jackknife draws no imputations, so -m has no effect.")
    m = TRIAL_M if args.m is None else args.m
    trial = _read_trial(args)
    effects = trial.effects(args.strategy, m, method=args.method)
    if args.output is None:
        how = "the jackknife" if args.method == "jackknife" else f"Rubin's rules over {m:,} imputations"
        print(printable(f"Each arm less {trial.arms[0]!r} in {args.outcome!r}, with 95% intervals"))
        print(f"Under {args.strategy}, by {how}.")
        if args.events is not None:
            print("A strategy in the events overrides it. Subjects whom they do not list are missing at random.")
        print(text_table(effects.set_index(["visit", "arm"])[_PRINTED], None))
    else:
        write_table(effects, args.output)
    if args.report is not None:
        trial.report(args.report, args.strategy, m, method=args.method)


def _read_trial(args: Namespace) -> "lb.Trial":
    source = read_input(args)
    source.require_one_table("trial")
    frame = source.frame
    for flag in ("subject", "visit", "outcome", "arm"):
        require_columns([getattr(args, flag)], frame.columns, f"--{flag}")
    covariates = split_names(args.covariates, frame.columns)
    require_columns(covariates, frame.columns, "--covariates")
    warn_of_missing_codes(frame, [name for name in frame.columns if name not in (args.outcome, *covariates)])
    visits = split_names(args.visits, frame[args.visit].astype(str).tolist())
    return lb.Trial(
        frame,
        subject=args.subject,
        visit=args.visit,
        outcome=args.outcome,
        arm=args.arm,
        reference=_reference(frame[args.arm], args.reference),
        covariates=covariates,
        events=None if args.events is None else _read_events(args, frame),
        visits=_as_in(frame[args.visit], visits) or None,
        covariance=args.covariance,
        random_seed=args.seed,
    )


def _as_in(column: pd.Series, given: Sequence[Label]) -> list[Label]:
    """The column's own labels for those given: text by its spelling, and numbers by value. Others stay."""
    labels = column.dropna().drop_duplicates().tolist()
    by_spelling = {str(label): label for label in labels}
    by_value: dict[float, Label] = {label: label for label in labels if isinstance(label, int | float)}

    def own(label: Label) -> Label:
        if str(label) in by_spelling:
            return by_spelling[str(label)]
        with suppress(ValueError, KeyError):
            return by_value[float(str(label))]
        return label

    return [own(label) for label in given]


def _reference(column: pd.Series, given: str) -> Label:
    """Arms keep their spelling, so 0 may have to find the text "0.0". It does if no other arm has that value."""
    arms = column.dropna().drop_duplicates().astype(object)
    same = arms[pd.to_numeric(arms, errors="coerce") == pd.to_numeric(given, errors="coerce")]
    labels: list[Label] = same.tolist() if len(same) == 1 else _as_in(column, [given])
    return labels[0]


def _read_events(args: Namespace, frame: pd.DataFrame) -> pd.DataFrame:
    """A few identifiers may all look like numbers, where the trial's as a whole do not. So they are matched anew."""
    events = read_file(args.events, ReadOptions(untouched=(args.subject,))).frame
    names = [args.subject, args.visit]
    own_names = names if set(names) <= set(events.columns) else list(events.columns[:2])
    for own, name in zip(own_names, names, strict=False):
        events[own] = pd.Series(_as_in(frame[name], events[own].tolist()), events.index, dtype=object)
    return events
