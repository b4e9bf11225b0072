"""Proving from the graph that each term of a log density reads the holes of one row at most.

Each tensor that depends on the holes gets an array of its shape, its *owners*: the row on whose holes each element
depends, counted from 1, or 0 for none. They are carried through the operations whose pattern is known. Any other
operation, or an element with two owners, ends the proof. So a mistake can only be on the side of the slower sampler.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Apply, Constant
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import subtensor
from pytensor.tensor.basic import Alloc, Join, MakeVector
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.math import Dot
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape
from pytensor.tensor.special import LogSoftmax, Softmax

from lrbayes._core.types import Floats, Indices, Tensor
from lrbayes.pymc._copying import nodes_of


def _subtensor_ops(*names: str) -> tuple[type, ...]:
    """Those that the installed PyTensor has."""
    return tuple(getattr(subtensor, name) for name in names if hasattr(subtensor, name))


_LOOKUPS = _subtensor_ops("AdvancedSubtensor", "AdvancedSubtensor1")
_ASSIGNMENTS = _subtensor_ops("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1")
_REARRANGEMENTS = (DimShuffle, Reshape, Alloc, subtensor.Subtensor, *_LOOKUPS)


class _NoProofError(Exception):
    """The rows may be coupled."""


def descendants(nodes: Sequence[Apply], sources: Sequence[Tensor]) -> set[Tensor]:
    """The sources, and the tensors that read their values and not only their shapes."""
    found = set(sources)
    for node in nodes:
        if not isinstance(node.op, Shape | Shape_i) and found.intersection(node.inputs):
            found.update(node.outputs)
    return found


def _reduced(owners: Floats, axis: Any) -> Floats:
    """The one owner along some axes, which keep a length of 1."""
    highest = owners.max(axis, keepdims=True, initial=0)
    if ((owners > 0) & (owners != highest)).any():
        raise _NoProofError
    return highest


def _combined(owners: Sequence[Floats]) -> Floats:
    """The owners of an elementwise function."""
    return _reduced(np.stack(np.broadcast_arrays(*owners)), 0)[0]


def _of_product(left: Floats, right: Floats) -> Floats:
    """The owners of a product of matrices or vectors."""
    if right.ndim == 1:
        return _combined([_reduced(left, -1)[..., 0], _reduced(right, 0)[0]])
    if left.ndim == 1:
        return _combined([_reduced(left, 0)[0], _reduced(right, -2)[..., 0, :]])
    return _combined([_reduced(left, -1), _reduced(right, -2)])


def _perform(node: Apply, inputs: Sequence[Any]) -> list[Any]:
    """An operation's results, without compiling it."""
    storage: list[list[Any]] = [[None] for _ in node.outputs]
    try:
        node.op.perform(node, list(inputs), storage)
    except NotImplementedError:
        raise _NoProofError from None
    return [cell[0] for cell in storage]


class _Proof:
    """One pass through a graph, with each tensor's value at one point."""

    def __init__(self, nodes: Sequence[Apply], point: Mapping[Tensor, Floats], holes: Tensor, rows: Indices) -> None:
        self.values: dict[Tensor, Any] = dict(point)
        self.owners: dict[Tensor, Floats] = {holes: (rows + 1).astype(np.float64)}
        self.sampled = descendants(nodes, list(point))
        on_holes = descendants(nodes, [holes])
        for node in nodes:
            results = _perform(node, [self._value(tensor) for tensor in node.inputs])
            self.values.update(zip(node.outputs, results, strict=True))
            if node.outputs[0] in on_holes:
                self.owners[node.outputs[0]] = np.broadcast_to(self._carried(node), np.shape(results[0]))

    def _value(self, tensor: Tensor) -> Any:
        if tensor in self.values:
            return self.values[tensor]
        return tensor.data if isinstance(tensor, Constant) else tensor.get_value()

    def _owners(self, tensor: Tensor) -> Floats:
        return self.owners[tensor] if tensor in self.owners else np.zeros(np.shape(self._value(tensor)))

    def _carried(self, node: Apply) -> Floats:
        """The owners of an operation's result."""
        op: Any = node.op
        inputs = node.inputs
        if len(node.outputs) > 1:
            raise _NoProofError
        if isinstance(op, Elemwise):
            return _combined([self._owners(tensor) for tensor in inputs])
        if isinstance(op, CAReduce):
            return _reduced(self._owners(inputs[0]), op.axis).reshape(np.shape(self.values[node.outputs[0]]))
        if isinstance(op, Softmax | LogSoftmax):
            return _reduced(self._owners(inputs[0]), op.axis)
        if isinstance(getattr(op, "core_op", op), Dot):
            return _of_product(self._owners(inputs[0]), self._owners(inputs[1]))
        if isinstance(op, ViewOp | SpecifyShape | CheckAndRaise):
            # A failed assertion stops the run, so its condition changes no density.
            return self._owners(inputs[0])
        return self._rearranged(node)

    def _rearranged(self, node: Apply) -> Floats:
        """The same for an operation that computes nothing."""
        op: Any = node.op
        inputs = node.inputs
        if isinstance(op, MakeVector):
            return np.array([self._owners(tensor) for tensor in inputs])
        if isinstance(op, _LOOKUPS) and inputs[0] not in self.owners:
            return self._looked_up(node)
        if isinstance(op, _REARRANGEMENTS):
            return self._moved(node, [0])
        if isinstance(op, Join):
            return self._moved(node, [at for at, tensor in enumerate(inputs) if tensor.type.ndim])
        if isinstance(op, _ASSIGNMENTS) and node.op.set_instead_of_inc:
            return self._moved(node, [0, 1])
        raise _NoProofError

    def _looked_up(self, node: Apply) -> Floats:
        """The owners of ``effects[codes]``, with integer indices on the leading axes."""
        indices = node.inputs[1:]
        are_integers = all("int" in getattr(index.type, "dtype", "") for index in indices)
        if not are_integers or any(isinstance(entry, slice) for entry in getattr(node.op, "idx_list", ())):
            raise _NoProofError
        owners = _combined([self._owners(index) for index in indices])
        return owners.reshape(owners.shape + (1,) * (node.inputs[0].type.ndim - len(indices)))

    def _moved(self, node: Apply, moving: Sequence[int]) -> Floats:
        """Apply an operation that only moves the elements of some inputs to their owners. The others must be fixed."""
        tensors = list(node.inputs)
        values = [self._value(tensor) for tensor in tensors]
        for at, tensor in enumerate(node.inputs):
            if at in moving:
                tensors[at] = pt.tensor(dtype="float64", shape=tensor.type.shape)
                values[at] = np.array(self._owners(tensor))
            elif tensor in self.sampled:
                raise _NoProofError
        return _perform(node.op.make_node(*tensors), values)[0]


def owning_rows(terms: Tensor, point: Mapping[Tensor, Floats], holes: Tensor, hole_rows: Indices) -> Indices | None:
    """The row whose holes each of the terms (t,) reads, or -1 for none. None if some term may read two rows'.

    `point` has a value for each sampled variable, from which only shapes are learned.
    """
    try:
        with np.errstate(all="ignore"):
            proof = _Proof(nodes_of([terms]), point, holes, hole_rows)
    except _NoProofError:
        return None
    return proof._owners(terms).astype(np.int64) - 1
