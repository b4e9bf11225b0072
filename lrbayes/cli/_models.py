"""From the command's options to a model."""

import dataclasses
from argparse import Namespace
from typing import Any

import pandas as pd

import lrbayes as lb
from lrbayes._errors import ModelError, check_choice
from lrbayes.cli._arguments import MODELS
from lrbayes.data._detect import holds_numbers

_KINDS = ("continuous", "positive", "count", "binary", "nominal", "ordinal", "bounded", "censored")
RUN_OPTIONS = ("draws", "tune", "thin", "chains", "cores")


def names(values: list[str], known: Any = ()) -> list[str]:
    """Split lists at commas, except in a name that has one."""
    return [part.strip() for value in values for part in ([value] if value in known else value.split(","))]


def _number(text: str, flag: str) -> float | None:
    try:
        return float(text) if text else None
    except ValueError:
        raise ModelError(f"In {flag}, {text!r} is not a number.") from None


def kinds(args: Namespace, frame: pd.DataFrame) -> dict[str, Any]:
    found = {}
    for given in args.kind:
        label, _, kind = given.rpartition("=")
        kind, _, details = kind.partition(":")
        check_choice("In --kind COLUMN=KIND, the kind", kind := kind.lower(), _KINDS)
        values: Any = details.split(",") if details else []
        if len(values) > {"ordinal": len(values), "bounded": 2, "censored": 2}.get(kind, 0):
            raise ModelError(f"In --kind {given}, there is too much after the colon.")
        if kind != "ordinal" or (label in frame and holds_numbers(frame[label])):
            values = [_number(value, "--kind") for value in values]
        found[label] = getattr(lb, kind.title())(*([values or None] if kind == "ordinal" else values))
    return found


def model_of(args: Namespace, frame: pd.DataFrame, usual: str | None = None) -> Any:
    """The model that the options ask for; or None, if they leave the choice to `lb.impute`."""
    mechanisms: list[Any] = [lb.ClusterMasking(args.cluster_masking)] if args.cluster_masking else []
    for given in args.self_masking:
        label, _, slope = (given, "", "") if given in frame or "=" not in given else given.rpartition("=")
        mechanisms.append(lb.SelfMasking(label, _number(slope, "--self-masking")))
    blocks = {given.partition("=")[0]: names([given.partition("=")[2]], frame) for given in args.block}
    name, clusters = (
        usual if args.model == "auto" else args.model,
        "max_clusters" if args.model == "dp" else "n_clusters",
    )
    options = {"rank": args.rank, clusters: args.clusters, "covariance": args.covariance, "blocks": blocks or None}
    options = {option: value for option, value in options.items() if value is not None}
    if name is None:
        if options or mechanisms or args.method or any(getattr(args, x) is not None for x in RUN_OPTIONS[:-1]):
            raise ModelError(
                f"These options describe a model or its run, so choose one with --model ({', '.join(MODELS)})."
            )
        return None
    make = getattr(lb, MODELS[name])
    if foreign := options.keys() - {field.name for field in dataclasses.fields(make)}:
        raise ModelError(
            f"--model {name} does not take --{foreign.pop().removeprefix('n_').replace('blocks', 'block')}."
        )
    if name == "mixture" and args.clusters is None:
        raise ModelError("--model mixture needs --clusters; --model dp learns their number.")
    automatic = dict.fromkeys(frame.columns, "auto") if args.auto_kinds or args.model == "auto" else {}
    return make(**options, missingness=mechanisms or None, columns=(automatic | kinds(args, frame)) or None)
