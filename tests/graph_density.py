"""Evaluating a PyMC graph."""

import pymc as pm
import pytensor


def density(graph, names):
    """The sum of some terms of a graph's log density, as a function of its free variables. Nothing is compiled."""
    graph = pm.model.transform.conditioning.remove_value_transforms(graph)
    total = graph.logp([graph[name] for name in names if name in graph.named_vars])
    mode = pytensor.compile.mode.Mode("py", None)
    function = pytensor.function(graph.value_vars, total, mode=mode, on_unused_input="ignore")
    return lambda values: float(function(**values))
