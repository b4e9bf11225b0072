"""The command's options. This loads nothing heavy, so that --help is quick."""

import argparse
import re
from typing import Any, NoReturn

from lrbayes import __version__

MODELS = {
    "ppca": "PPCA", "fa": "FactorAnalysis", "pcca": "PCCA", "gpcca": "GPCCA", "normal": "MultivariateNormal",
    "mixture": "GaussianMixture", "dp": "DPMixture",
}  # fmt: skip


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)
        # So that "--deltas -10,0,10" is a value and not an unknown option.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"lrbayes: error: {message}; see {self.prog} --help\n")


def _numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of numbers, such as -1,0,1") from None


def _command(commands: Any, name: str, purpose: str) -> argparse.ArgumentParser:
    command = commands.add_parser(name, help=purpose, description=purpose)
    command.add_argument(
        "file", metavar="FILE", help="CSV, TSV, Excel, Parquet, SPSS, Stata or SAS; - is standard input"
    )
    command.add_argument("--exclude", action="append", default=[], metavar="A,B", help="columns to pass through")
    reading = command.add_argument_group("reading (all recognised by default)")
    for flag in ("--sep", "--decimal", "--encoding", "--sheet"):
        reading.add_argument(flag)
    reading.add_argument("--header", type=int, metavar="LINE", help="the line of names, from 1; 0 if there is none")
    reading.add_argument("--na-values", action="append", default=[], metavar="X,Y", help="further spellings of a hole")
    return command


def _modelling(command: argparse.ArgumentParser, output: str) -> None:
    command.add_argument("-m", type=int, default=20, help="how many imputations (20)")
    command.add_argument("--seed", type=int)
    command.add_argument(
        "-o", "--output", metavar="OUT", help=f"{output}: .csv, .tsv, .xlsx, .parquet, or - for standard output"
    )
    command.add_argument("-q", "--quiet", action="store_true", help="no progress on standard error")
    model = command.add_argument_group("model (chosen for you by default)")
    model.add_argument("--model", type=str.lower, choices=["auto", *MODELS], default="auto")
    model.add_argument("--rank", type=lambda text: int(text) if text.isdigit() else text, help="a number, or auto")
    model.add_argument("--clusters", type=int, help="their number; for dp, the most")
    model.add_argument("--covariance", choices=["full", "tied", "diag"])
    model.add_argument("--block", action="append", default=[], metavar="NAME=A,B", help="for pcca and gpcca; repeat it")
    model.add_argument(
        "--kind", action="append", default=[], metavar="COLUMN=KIND",
        help="continuous, positive, count, binary, nominal, ordinal[:LOW,..,HIGH], bounded:LO,HI or censored:LO[,HI]",
    )  # fmt: skip
    model.add_argument("--auto-kinds", action="store_true", help="with --model: read the other kinds from the values")
    model.add_argument("--self-masking", action="append", default=[], metavar="COLUMN[=SLOPE]")
    model.add_argument("--cluster-masking", choices=["cluster", "column", "block"])
    model.add_argument("--method", choices=["gibbs", "bootstrap", "nuts"])
    for flag in ("--draws", "--tune", "--thin", "--chains", "--cores"):
        model.add_argument(flag, type=int)


def _analysis(command: argparse.ArgumentParser) -> None:
    command.add_argument("--formula", required=True, help='such as "y ~ x + `body mass`"')
    command.add_argument("--family", choices=["gaussian", "binomial", "poisson", "gamma"])


def parser() -> argparse.ArgumentParser:
    top = _Parser(prog="lrbayes", description="Bayesian multiple imputation for tables with holes.")
    top.add_argument("--version", action="version", version=f"lrbayes {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    impute = _command(commands, "impute", "Write imputations in mice's long form; .imp 0 is the table as it came.")
    _modelling(impute, "where to write them")
    impute.add_argument("--save", metavar="FIT.nc", help="also save the fit")
    impute.add_argument("--report", metavar="PAGE.html", help="also write the fit's report")

    _command(commands, "inspect", "Show the columns' kinds, the patterns of holes and Little's test.")

    pool = _command(commands, "pool", "Pool a regression over a file in long form, or impute the file first.")
    _analysis(pool)
    _modelling(pool, "where to write the pooled table")

    sensitivity = _command(commands, "sensitivity", "Repeat a regression as a column's holes grow informative.")
    _analysis(sensitivity)
    sensitivity.add_argument("--column", action="append", required=True, metavar="A,B")
    grid = sensitivity.add_mutually_exclusive_group()
    grid.add_argument("--slopes", type=_numbers, nargs="+", metavar="X,Y", help="of a selection model (-2 to 2)")
    grid.add_argument("--deltas", type=_numbers, nargs="+", metavar="X,Y", help="added to the imputations")
    sensitivity.add_argument("--level", help="for a column with unordered levels")
    sensitivity.add_argument("--where", metavar="EXPRESSION", help='the subgroup, such as "arm == 1"')
    sensitivity.add_argument("--plot", metavar="PLOT.png")
    _modelling(sensitivity, "where to write the table")
    return top
