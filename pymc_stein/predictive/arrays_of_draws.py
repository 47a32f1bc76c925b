"""Balance a distribution whose first two axes already run over chains and draws."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.replace import clone_replace

from pymc_stein.core.numerics.runtime import untracked
from pymc_stein.core.types import Array
from pymc_stein.graphs.compiling import generators_of, guard
from pymc_stein.graphs.functions import Function, generator_like
from pymc_stein.graphs.rewriting import nodes_of
from pymc_stein.predictive.nodes import is_balanced, operands_of, shape_of
from pymc_stein.predictive.noise.streams import Stream, read_seed
from pymc_stein.predictive.plan.programs import Pace, Paces, Program, Values
from pymc_stein.predictive.run.columns import Column
from pymc_stein.predictive.samplers.base import Group, Resources, open_resources
from pymc_stein.predictive.samplers.keys import Keys
from pymc_stein.predictive.samplers.tables import Table
from pymc_stein.predictive.scenarios.blocks import note_scenario
from pymc_stein.predictive.scenarios.pairing import Pairing
from pymc_stein.predictive.scenarios.repeated_seeds import Scenario
from pymc_stein.predictive.translate.translator import Translator

_NAME = "response"


def draw_balanced(variable: Variable, random_seed: Any) -> Array:
    """Return one draw of the whole array. Raise if any of its noise cannot be balanced."""
    with guard.lock:
        generators = {
            generator: generator_like(generator, _NAME) for generator in generators_of([variable])
        }
        (output,) = Translator(draws=1, options={})(clone_replace([variable], generators))
    if generators_of([output]):
        raise NotImplementedError("it has a random function of its own")
    nodes = list(filter(is_balanced, nodes_of([output])))
    values: Values = {}

    def evaluate(targets: list[Variable]) -> None:
        program = Program(targets, set(values), Paces({}), partial(Function, options={}))
        program.run(values, Pace.NEVER)

    seed = read_seed(random_seed)
    is_seeded = random_seed is not None
    pairing = None
    with open_resources(untracked) as resources:
        for node in nodes:
            evaluate(node.inputs)
            rows = int(values[shape_of(node.outputs[0])][:2].prod())
            pairing = pairing or Pairing(seed, is_seeded, draws=rows, replicates=1)
            values[node.outputs[0]] = _drawn(node, values, pairing.stream, resources)
    evaluate([output])
    if pairing is not None and is_seeded:
        pairing.finish({_NAME})
        note_scenario(Scenario.of(seed, draws={}, outcomes={_NAME: values[output]}, inputs={}))
    return values[output]


def _drawn(node: Apply, values: Values, stream: Stream, resources: Resources) -> Array:
    (outcome,) = node.outputs
    sampler = node.op.sampler
    chains, draws, *shape = values[shape_of(outcome)].tolist()
    rows = len(stream.rows)
    if chains * draws != rows:
        raise NotImplementedError("its parts differ in their first axes")
    tables = []
    for operand, core_ndim in zip(operands_of(node), sampler.core_ndims, strict=True):
        value = values[operand]
        value = value[(None,) * (outcome.ndim - sampler.support_ndim + core_ndim - value.ndim)]
        if value.shape[:2] != (1, 1):
            value = np.broadcast_to(value, (chains, draws, *value.shape[2:]))
        stack = value.reshape(value.shape[0] * value.shape[1], *value.shape[2:])
        tables.append(Table.of(stack, stack.ndim - 1, rows))
    group = Group(
        operands=tables,
        keys=[Keys(shape=tuple(shape), rows=rows)],
        stream=replace(stream, name=_NAME, part=node.op.part),
        cost=sampler.cost([table.values[0, ...] for table in tables], [tuple(shape)]),
    )
    column = Column(rows)
    for part in group.parts():
        column.put(part.stream.rows, sampler.draw(part, resources)[0])
    return column.by_replicate(1).reshape(chains, draws, *shape)
