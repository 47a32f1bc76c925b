"""Simulate what PyMC asked for: balanced where that works, and as PyMC would where it does not."""

from collections.abc import Mapping, Sequence
from zlib import crc32

import numpy as np
import pymc as pm
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import graph_inputs

from pymc_stein.alerts import listing
from pymc_stein.core.types import Array, Track
from pymc_stein.graphs.compiling import generators_of, guard, is_shared_generator, shared_leaves
from pymc_stein.graphs.functions import generator_like
from pymc_stein.graphs.rewriting import is_tensor, nodes_of
from pymc_stein.graphs.workers import Executor
from pymc_stein.model.variables import without_dims
from pymc_stein.predictive.ask.arguments import Arguments
from pymc_stein.predictive.ask.request import Request, ask_pymc
from pymc_stein.predictive.failures import (
    BalanceError,
    EvaluationError,
    MissingValueError,
    log_unbalanced,
)
from pymc_stein.predictive.nodes import is_balanced
from pymc_stein.predictive.run.simulation import Simulation
from pymc_stein.predictive.samplers.base import Resources, open_resources
from pymc_stein.predictive.scenarios.blocks import note_scenario
from pymc_stein.predictive.scenarios.pairing import Pairing
from pymc_stein.predictive.scenarios.repeated_seeds import Scenario
from pymc_stein.predictive.translate.translator import Translator

_CHANGE_THE_GRAPH = ("givens", "updates")


def simulate(arguments: Arguments, track: Track, executor: Executor | None) -> dict[str, Array]:
    """Return each variable that PyMC's call would, shaped (replicate, *sample axes, ...)."""
    if unusable := [name for name in _CHANGE_THE_GRAPH if arguments.compile_kwargs.get(name)]:
        raise NotImplementedError(f"compile_kwargs has {listing(unusable)}")
    with guard.lock:
        request = ask_pymc(arguments)
    simulated = {}
    if request.names:
        with open_resources(track, executor) as resources, arguments.model:
            simulated = _simulated(request, arguments, resources)

    results = {}
    for name, values in request.arrays.items():
        if name in simulated:
            sample_shape = arguments.replicates, *values.shape[: arguments.sample_rank]
            results[name] = simulated[name].reshape(*sample_shape, *simulated[name].shape[2:])
        else:
            results[name] = np.stack([values] * arguments.replicates)
    return results


def _simulated(request: Request, arguments: Arguments, resources: Resources) -> dict[str, Array]:
    """Start again without the variables that fail. The others get the same noise each time."""
    model = arguments.model
    pairing = Pairing(arguments.seed, arguments.is_seeded, request.count, arguments.replicates)
    translate = Translator(
        draws=request.count,
        options=arguments.compile_kwargs,
        check_bounds=model.check_bounds,
        fallbacks=pairing.fallbacks,
    )
    with guard.lock:
        leaves, outputs = _forward_graph(model, list(request.draws), request.names)
    inputs = dict(zip(leaves, request.draws.values(), strict=True))
    while True:
        with guard.lock:
            graph = dict(zip(request.names, translate(outputs), strict=True))
        simulation = Simulation(
            inputs, graph, pairing.stream, arguments.replicates, arguments.compile_kwargs
        )
        try:
            simulated = simulation.run(resources)
            break
        except BalanceError as failure:
            pairing.fallbacks.update(failure.reasons)
        except EvaluationError as failure:
            if isinstance(failure.__cause__, MissingValueError):
                _name_missing_data(failure.error, model[failure.names[0]])
            raise

    _log_fallbacks(list(graph.values()), pairing.fallbacks)
    pairing.finish({node.op.name for node in nodes_of(graph.values()) if is_balanced(node)})
    noisy = {
        name: simulated[name] for name in graph if any(map(is_balanced, nodes_of([graph[name]])))
    }
    if arguments.is_seeded and noisy:
        hashes = {name: _hash_of_inputs(model[name]) for name in noisy}
        note_scenario(Scenario.of(arguments.seed, request.draws, noisy, hashes))
    return simulated


def _forward_graph(
    model: pm.Model, given: Sequence[str], names: Sequence[str]
) -> tuple[list[Variable], list[Variable]]:
    """Return inputs for the variables `given`, and a copy of the graph of the named ones.

    Its generators are its own, and are named after the first variable that draws from each.
    """
    leaves = {model[name]: without_dims(model[name]).type() for name in given}
    new = {variable: variable.type.filter_variable(leaf) for variable, leaf in leaves.items()}
    outputs = [without_dims(model[name]) for name in names]
    name_of = {variable: name for name, variable in model.named_vars.items()}
    in_order = [
        output for node in nodes_of(outputs) for output in node.outputs if output in name_of
    ]
    seen: list[Variable] = []
    for variable in in_order:
        for node in nodes_of([variable], seen):
            for generator in filter(is_shared_generator, node.inputs):
                new.setdefault(generator, generator_like(generator, name_of[variable]))
        seen.append(variable)
    return list(leaves.values()), clone_replace(outputs, new)


def _hash_of_inputs(output: Variable) -> int:
    arrays = [
        leaf.data
        for leaf in graph_inputs([output])
        if isinstance(leaf, Constant) and is_tensor(leaf)
    ]
    arrays += [variable.get_value(borrow=True) for variable in shared_leaves([output])]
    dense = (np.ascontiguousarray(value) for value in arrays if isinstance(value, np.ndarray))
    return hash(frozenset(map(crc32, dense)))


def _log_fallbacks(outputs: list[Variable], reasons: Mapping[str, str]) -> None:
    names = sorted({generator.name for generator in generators_of(outputs)})
    entries = [f"{name!r} ({reasons[name]})" if name in reasons else repr(name) for name in names]
    if entries:
        log_unbalanced(entries)


def _name_missing_data(error: Exception, variable: Variable) -> None:
    data = [
        leaf for leaf in shared_leaves([variable]) if leaf.name and is_tensor(without_dims(leaf))
    ]
    if missing := [repr(leaf.name) for leaf in data if np.isnan(leaf.get_value(borrow=True)).any()]:
        error.args = (f"{error.args[0]} There is NaN in the data {listing(missing)}.",)
