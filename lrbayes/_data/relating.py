"""Resolving `Derived` columns and skip rules against a table."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter

import numpy as np
import pandas as pd

from lrbayes._core.errors import ModelError, listing, warn
from lrbayes._core.types import Label, Vector
from lrbayes._data import expressions
from lrbayes._data.codecs import Codec, Levels
from lrbayes._data.dependents import Dependent
from lrbayes._data.expressions import COMPARISONS, CONDITIONS, Expression
from lrbayes._data.incomplete import Rule
from lrbayes._data.kinds import Derived
from lrbayes._data.relations import Relations, Skip
from lrbayes._data.solving import slope
from lrbayes._data.sources import Source, resolution
from lrbayes._data.times import Clock


def truth_levels(column: pd.Series) -> tuple[object, object]:
    """What a column of conditions holds for 0 and for 1."""
    is_boolean = pd.api.types.infer_dtype(column.dropna().astype(object)) == "boolean" or column.dtype.kind == "b"
    return (False, True) if is_boolean else (0, 1)


def read_derived(frame: pd.DataFrame, label: Label, kind: Derived) -> Dependent:
    """The codec of a `Derived` column, before its inputs have theirs."""
    try:
        expression = expressions.parse(kind.expression, list(frame.columns))
    except ModelError as error:
        raise ModelError(f"The derived column {label!r}: {error}") from None
    return Dependent(
        label,
        kind,
        expression,
        f"computed as {kind.expression}",
        levels=truth_levels(frame[label]) if expression.operation in CONDITIONS else None,
        clock=Clock.of(frame[label]),
        lower=-np.inf if kind.lower is None else kind.lower,
        upper=np.inf if kind.upper is None else kind.upper,
    )


def _with_positions(expression: Expression, sources: Mapping[Label, Source], role: str) -> Expression:
    """The expression with positions for the levels that it names. Other uses of text are refused."""

    def is_text(node: Expression) -> bool:
        if node.operation == "column":
            return node.value in sources and sources[node.value].has_text
        return isinstance(node.value, str)

    def rewrite(node: Expression) -> Expression:
        if not any(map(is_text, node.arguments)):
            return node
        column, level = sorted((*node.arguments, node)[:2], key=lambda argument: argument.operation)
        is_comparison = node.operation in COMPARISONS and (column.operation, level.operation) == ("column", "constant")
        if not is_comparison or not is_text(column):
            raise ModelError(f"{role} computes with text. A category can only be compared with one of its levels.")
        source = sources[column.value]
        has_order = isinstance(source.codec, Levels) and source.codec.ordered
        if node.operation not in COMPARISONS[:2] and not (has_order and level.value in source.levels):
            raise ModelError(f"{role} needs {level.value!r} to be one of the ordered levels of {source.label!r}.")
        position = -1
        if level.value in source.levels:
            position = source.levels.index(level.value)
        else:
            warn(f"{role} names {level.value!r}, but column {source.label!r} holds only {listing(source.levels)}.")
        arguments = [expressions.constant(position) if own is level else own for own in node.arguments]
        return expressions.apply(node.operation, *arguments)

    if is_text(expression):
        raise ModelError(f"{role} must give numbers, and {expression.value!r} holds text.")
    return expression.rewritten(rewrite)


def _in_order(dependents: Sequence[Dependent], skips: Sequence[Skip]) -> list[Dependent]:
    """The dependent columns, each after those that it reads."""
    reads = {dependent.label: dependent.expression.labels for dependent in dependents}
    for skip in skips:
        for label in skip.labels:
            reads[label] = reads.get(label, []) + skip.condition.labels
    try:
        order = list(TopologicalSorter(reads).static_order())
    except CycleError as error:
        circle = " <- ".join(map(repr, reversed(error.args[1])))
        raise ModelError(f"Derived columns and skip rules go in a circle: {circle}. Drop one of them.") from None
    return sorted(dependents, key=lambda dependent: order.index(dependent.label))


def _sources(
    labels: Collection[Label], codecs: Mapping[Label, Codec], codes: Mapping[Label, Vector]
) -> dict[Label, Source]:
    """Those of some modelled columns that are not dependent, in the table's order."""
    sources = {}
    for label, codec in codecs.items():
        if label in labels and not isinstance(codec, Dependent):
            sources[label] = Source.of(codec, codes[label])
    return sources


def _skip(frame: pd.DataFrame, rule: Rule, codecs: Mapping[Label, Codec], codes: Mapping[Label, Vector]) -> Skip:
    """One column's rule, unless it cannot be evaluated on what the model draws."""
    condition = expressions.parse(rule.text, list(frame.columns))
    others = [label for label in [rule.label, *condition.labels] if label not in codecs]
    if others:
        raise ModelError(f"{listing(others)} is not modelled.")
    condition = _with_positions(condition, _sources(condition.labels, codecs, codes), f"The rule {rule.text!r}")
    lacks_answer = frame[condition.labels].isna().any(axis=1)
    return Skip((rule.label,), rule.text, condition, bool((lacks_answer & frame[rule.label].notna()).any()))


def _merged(skips: Sequence[Skip]) -> tuple[Skip, ...]:
    """One skip for all the columns that have the same condition."""
    by_condition: dict[Expression, Skip] = {}
    for skip in skips:
        same = by_condition.get(skip.condition, replace(skip, labels=()))
        informative = same.informative or skip.informative
        by_condition[skip.condition] = replace(same, labels=same.labels + skip.labels, informative=informative)
    return tuple(by_condition.values())


@np.errstate(all="ignore")
def _with_rounding(dependent: Dependent, relations: Relations, codes: Vector) -> Dependent:
    """The codec, with how closely its observed cells can be expected to follow its expression."""
    seen = codes[~np.isnan(codes)]
    expression = relations.inlined[dependent.label]
    noise = 1e-6 * float(np.std(seen) if len(seen) else 0) + 1e-12 * float(np.abs(seen).max(initial=1e-100))
    if expression.is_stepwise:
        return replace(dependent, rounding=noise, tolerance=noise)
    rounding = 0.5 * resolution(seen) + noise
    of_inputs = 0.0
    for label in expression.labels:
        source = relations.source_of[label]
        of_inputs += float(np.nan_to_num(abs(slope(expression, source, relations.typical)))) * source.resolution
    # A whole unit of each input, since the derivatives are those of one typical row.
    return replace(dependent, rounding=rounding, tolerance=float(rounding + of_inputs + noise))


def fit_relations(
    frame: pd.DataFrame, codecs: Mapping[Label, Codec], codes: Mapping[Label, Vector], rules: Sequence[Rule]
) -> Relations:
    """The relations among a table's modelled columns. `codes` are those of all of `codecs`."""
    dependents = [codec for codec in codecs.values() if isinstance(codec, Dependent)]
    for dependent in dependents:
        others = [label for label in dependent.expression.labels if label not in codecs]
        if others:
            raise ModelError(
                f"The derived column {dependent.label!r} reads {listing(others)}, which is excluded or passed "
                "through. Give it a kind with columns=."
            )
    _in_order(dependents, [])
    skips: list[Skip] = []
    for rule in rules:
        try:
            skip = _skip(frame, rule, codecs, codes)
            _in_order(dependents, [*skips, skip])
            skips.append(skip)
        except ModelError as error:
            answers = [label for label in expressions.parse(rule.text, list(frame.columns)).labels if label in codecs]
            if rule.label in codecs and frame[answers].isna().any(axis=None):
                warn(
                    f"not_applicable[{rule.label!r}] is applied to the table with its holes, and not to each "
                    f"completed one: {error}"
                )
    read = [label for one in dependents for label in one.expression.labels]
    read += [label for skip in skips for label in skip.condition.labels]
    sources = _sources(read, codecs, codes)

    resolved = []
    for one in _in_order(dependents, skips):
        if isinstance(one.kind, Derived):
            one = replace(one, expression=_with_positions(one.expression, sources, f"Derived({one.kind.expression!r})"))
        resolved.append(one)
    relations = Relations(tuple(sources.values()), tuple(resolved), _merged(skips))
    return replace(relations, dependents=tuple(_with_rounding(one, relations, codes[one.label]) for one in resolved))
