"""The user's log density as a function of one table's holes, and the Metropolis test of proposals by it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.fg import FunctionGraph
from pytensor.tensor.basic import MakeVector, ScalarFromTensor
from pytensor.tensor.math import All, Sum

from lrbayes._core.types import Floats, Indices, Mask, Rng, Tensor, Vector
from lrbayes.pymc._copying import nodes_of
from lrbayes.pymc._separability import descendants, owning_rows

_IMPOSSIBLE = -1e30  # finite, so that two impossible terms cancel
_USUAL_BLOCKS = 100
_LARGEST_BLOCK = 4


def _conditions(check: Tensor) -> list[Tensor]:
    """The tensors all of whose elements must hold for `check` to."""
    if check.owner is None or not isinstance(check.owner.op, All | MakeVector | ScalarFromTensor):
        return [check]
    return [condition for tensor in check.owner.inputs for condition in _conditions(tensor)]


def _with_checks_as_terms(terms: list[Tensor]) -> list[Tensor]:
    """PyMC makes a whole density -inf if one row's parameter is invalid. Here that is a term of that row alone."""
    copies: dict[Tensor, Tensor] = {}
    conditions = []
    for node in nodes_of(terms):
        inputs = [copies.get(tensor, tensor) for tensor in node.inputs]
        if isinstance(node.op, CheckParameterValue):
            copies[node.outputs[0]] = inputs[0]
            conditions += [condition for check in inputs[1:] for condition in _conditions(check)]
        else:
            copies.update(zip(node.outputs, node.clone_with_new_inputs(inputs).outputs, strict=True))
    return [copies.get(term, term) for term in terms] + [pt.where(holds, 0.0, -np.inf) for holds in conditions]


def _summands(term: Tensor, on_holes: set[Tensor]) -> list[Tensor]:
    """Tensors whose elements add up to those of `term`, less what the holes do not enter. Potentials are often sums."""
    if term not in on_holes:
        return []
    node = term.owner
    if node is not None and isinstance(node.op, Sum):
        return _summands(node.inputs[0], on_holes)
    if node is None or term.type.ndim:
        return [term]
    operation = getattr(node.op, "scalar_op", None)
    varying = [tensor for tensor in node.inputs if tensor in on_holes]
    if isinstance(operation, ps.Add):
        return [summand for tensor in varying for summand in _summands(tensor, on_holes)]
    if isinstance(operation, ps.Neg):
        return [-summand for summand in _summands(varying[0], on_holes)]
    if isinstance(operation, ps.Mul) and len(varying) == 1:
        factors = [tensor for tensor in node.inputs if tensor not in on_holes]
        return [pt.mul(summand, *factors) for summand in _summands(varying[0], on_holes)]
    return [term]


def terms_on(model: pm.Model, holes: Tensor) -> Tensor:
    """The terms (t,) of a model's log density that the value variable `holes` enters."""
    others = [variable for variable in model.basic_RVs if model.rvs_to_values[variable] is not holes]
    terms = _with_checks_as_terms(model.logp([*others, *model.potentials], sum=False))
    on_holes = descendants(nodes_of(terms), [holes])
    summands = [summand.ravel().astype("float64") for term in terms for summand in _summands(term, on_holes)]
    return pt.concatenate(summands) if summands else pt.as_tensor(np.zeros(0))


class UserDensity:
    """The compiled terms, and the row that each belongs to if the rows are provably separate."""

    def __init__(
        self, model: pm.Model, name: str, hole_rows: Indices, point: Mapping[str, Floats], options: Mapping[str, Any]
    ) -> None:
        holes = model.rvs_to_values[model[name]]
        terms = terms_on(model, holes)
        read = FunctionGraph(outputs=[terms], clone=False).inputs
        others = [value for value in model.value_vars if value in read and value is not holes]
        self.hole_rows = hole_rows
        self.dtypes = {value.name: value.dtype for value in others}
        values = {value: np.asarray(point[value.name], value.dtype) for value in [holes, *others]}
        self.term_rows = owning_rows(terms, values, holes, hole_rows)
        self.function = pm.compile([holes, *others], terms, on_unused_input="ignore", **options)
        self.function.trust_input = True

    def terms(self, holes: Vector, others: list[Floats]) -> Vector:
        with np.errstate(all="ignore"):
            terms = self.function(holes, *others)
        return np.where(np.isfinite(terms), terms, _IMPOSSIBLE)


class HoleJudge:
    """Accepts or rejects new holes, at fixed values of the user's parameters. It keeps the current holes."""

    def __init__(self, density: UserDensity, point: Mapping[str, Floats], holes: Vector) -> None:
        self.density = density
        self.others = [np.asarray(point[name], dtype) for name, dtype in density.dtypes.items()]
        self.holes = holes
        self.terms = density.terms(holes, self.others)

    @property
    def is_possible(self) -> bool:
        """Whether the current holes have a positive density."""
        return bool((self.terms > _IMPOSSIBLE).all())

    def accept(self, proposed: Vector, gain: Vector, moving: Mask, rng: Rng) -> Mask:
        """Which rows (n,) take their proposal. Only the `moving` ones have any; `gain` is that of other factors.

        Each row's proposal must be reversible under the table's Gaussian conditional, and read no other row.
        """
        # An exponential draw is minus the log of a uniform one.
        slack = rng.standard_exponential(len(gain))
        rows = self.density.term_rows
        if rows is None:
            return self._accept_blocks(proposed, gain, slack, moving, rng)
        terms = self.density.terms(proposed, self.others)
        # The terms of no row fall into the first bin.
        accepted = gain + np.bincount(rows + 1, terms - self.terms, len(gain) + 1)[1:] > -slack
        self.holes = np.where(accepted[self.density.hole_rows], proposed, self.holes)
        self.terms = np.where(accepted[rows], terms, self.terms)
        return accepted

    def _accept_blocks(self, proposed: Vector, gain: Vector, slack: Vector, moving: Mask, rng: Rng) -> Mask:
        """Metropolis on the whole density, for a few rows at a time."""
        hole_rows = self.density.hole_rows
        accepted = gain > -slack
        rows = rng.permutation(np.intersect1d(hole_rows, np.flatnonzero(moving)))
        size = int(np.clip(len(rows) // _USUAL_BLOCKS, 1, _LARGEST_BLOCK))
        block_of_row = np.full(len(gain), -1)
        block_of_row[rows] = np.arange(len(rows)) // size
        block_of_hole = block_of_row[hole_rows]
        for block, start in enumerate(range(0, len(rows), size)):
            members = rows[start : start + size]
            holes = np.where(block_of_hole == block, proposed, self.holes)
            terms = self.density.terms(holes, self.others)
            accepted[members] = gain[members].sum() + (terms - self.terms).sum() > -slack[members[0]]
            if accepted[members[0]]:
                self.holes = holes
                self.terms = terms
        return accepted
