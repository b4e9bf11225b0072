"""Copying variables from one PyMC model into another."""

from collections.abc import Callable, Mapping, Sequence

import pymc as pm
from pytensor.graph.basic import Apply
from pytensor.graph.fg import FunctionGraph

from lrbayes._core.types import Tensor


def nodes_of(outputs: Sequence[Tensor]) -> list[Apply]:
    """The operations that lead to some tensors, each after those that it needs."""
    return FunctionGraph(outputs=list(outputs), clone=False).toposort()


def _cloned(outputs: Sequence[Tensor], replacements: Mapping[Tensor, Tensor]) -> list[Tensor]:
    """Copies that read the replacements themselves. PyTensor's `clone_replace` would copy those too."""
    copies = dict(replacements)
    for node in nodes_of(outputs):
        if node.outputs[0] not in replacements:
            clone = node.clone_with_new_inputs([copies.get(tensor, tensor) for tensor in node.inputs])
            copies.update(zip(node.outputs, clone.outputs, strict=True))
    return [copies.get(output, output) for output in outputs]


def variables_of(model: pm.Model) -> list[Tensor]:
    """All the named variables but the data."""
    return [*model.free_RVs, *model.observed_RVs, *model.deterministics, *model.potentials]


def copy_variables(
    source: pm.Model,
    target: pm.Model,
    variables: Sequence[Tensor],
    replacements: Mapping[Tensor, Tensor],
    rename: Callable[[str], str] = str,
    others: Sequence[Tensor] = (),
) -> list[Tensor]:
    """Add copies of some variables to `target`, which has their dims already. Return the copies of `others`.

    PyMC's own copying cannot merge two models, and refuses those that have initial values.
    """
    copies = _cloned([*variables, *others], replacements)
    for original, copy in zip(variables, copies, strict=False):
        copy.name = rename(original.name)
        if original in source.free_RVs:
            target.free_RVs.append(copy)
            target.create_value_var(copy, transform=source.rvs_to_transforms[original], default_transform=None)
            target.set_initval(copy, source.rvs_to_initial_values[original])
        elif original in source.observed_RVs:
            target.observed_RVs.append(copy)
            observations = source.rvs_to_values[original]
            target.create_value_var(copy, transform=None, default_transform=None, value_var=observations)
        elif original in source.deterministics:
            target.deterministics.append(copy)
        else:
            target.potentials.append(copy)
        dims = source.named_vars_to_dims.get(original.name)
        target.add_named_variable(copy, None if dims is None else tuple(dim and rename(dim) for dim in dims))
    return copies[len(variables) :]
