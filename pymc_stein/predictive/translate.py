"""Replace the random variables of a graph by their quantile functions. Leave all else as it is."""

from collections import Counter
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import MergeOptimizer
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.scan.op import Scan
from pytensor.tensor.shape import Shape, Shape_i

from pymc_stein.alerts import Attempt, describe_error
from pymc_stein.graphs.compiling import is_generator, is_random
from pymc_stein.graphs.functions import Options, make_generator_like
from pymc_stein.graphs.rewriting import (
    bind_inner_graph,
    find_always_used,
    inline,
    list_nodes,
    lower_dims,
    rebuild,
    stabilize,
)
from pymc_stein.predictive.compounds import Family, Site, find_family
from pymc_stein.predictive.levels import Stream
from pymc_stein.predictive.ops import Levels, Pool, Quantiles, allow_in_numba

_COORDINATES = 5  # enough for mixtures three deep; only those that are read are computed


@dataclass(kw_only=True)
class Translator:
    """Translates one graph, and the steps of its scans."""

    row: Variable
    """The input that the new graph takes its levels from."""
    options: Options
    check_bounds: bool = True
    fallbacks: dict[str, str] = field(default_factory=dict)
    """The variables that are to be drawn as PyMC would, and why. Failures here add to them."""
    is_in_scan: bool = False
    generators: dict[Stream, Variable] = field(default_factory=dict)
    """Those of the nodes that stay random, to be seeded for each row."""

    def translate(
        self, outputs: list[Variable], streams: Mapping[Variable, Stream]
    ) -> list[Variable]:
        """Return the new graph, rewritten. `streams` has an entry for each generator."""
        outputs, families = _open_composites(outputs)
        streams = dict(streams)
        unconditional = set(find_always_used(outputs))
        new: dict[Variable, Variable] = {}
        for node in list_nodes(outputs):
            states = [variable for variable in node.inputs if variable in streams]
            for state, following in zip(states, filter(is_generator, node.outputs), strict=False):
                *part, turn = streams[state].part
                streams[following] = streams[state]._replace(part=(*part, turn + 1))
            # A generator that passed from node to node would tie the balanced to the others.
            new |= {state: self._replace_generator(state, streams[state]) for state in states}
            copy = node.clone_with_new_inputs([new.get(read, read) for read in node.inputs])
            new |= zip(node.outputs, copy.outputs, strict=True)
            if not states or (name := streams[states[0]].name) in self.fallbacks:
                continue

            outcomes = None
            with Attempt(f"Translating {name!r}") as translating:
                if isinstance(node.op, Scan):
                    outcomes = self._translate_scan(copy, [streams[state] for state in states])
                elif (family := families.get(node)) is not None:
                    site = Site(
                        row=self.row,
                        stream=streams[states[0]],
                        is_in_scan=self.is_in_scan,
                        is_in_branch=node not in unconditional,
                    )
                    values = [new.get(variable, variable) for variable, _ in family.operands]
                    outcomes = [_draw(family, site, values, like=_list_outcomes(copy)[0])]
            if translating.error is not None:
                self.fallbacks[name] = describe_error(translating.error)
            if outcomes is not None:
                new |= zip(_list_outcomes(node), outcomes, strict=True)
        outputs = [new.get(output, output) for output in outputs]
        return _draw_once(stabilize(outputs, self.options.get("mode"), self.check_bounds))

    def _replace_generator(self, state: Variable, stream: Stream) -> Variable:
        if stream not in self.generators:
            self.generators[stream] = make_generator_like(state, stream.name)
        return self.generators[stream]

    def _translate_scan(self, node: Apply, streams: list[Stream]) -> list[Variable] | None:
        """Give the step its levels as further sequences. None unless that leaves nothing random."""
        op = node.op
        leaves = [variable.type() for variable in op.inner_inputs]
        results = bind_inner_graph(op, leaves)
        generators = list(filter(is_generator, leaves))
        changes = zip(
            op.inner_untraced_sit_sot(leaves), op.inner_untraced_sit_sot_outs(results), strict=True
        )
        advanced = [old for old, new in changes if is_generator(old) and new is not old]
        if op.info.as_while or op.info.n_mit_mot or advanced != generators:
            return None
        within = [stream._replace(part=(*stream.part, 0)) for stream in streams]
        step = replace(self, is_in_scan=True, generators={}).translate(
            [result for result in results if not is_generator(result)],
            dict(zip(generators, within, strict=True)),
        )
        if is_random(step) or _find_nodes(Pool, step):
            return None

        at_first_step = dict(zip(leaves, _list_first_values(node), strict=True))
        sequences = {}
        given = {}
        for draw in _find_nodes(Levels, step):
            (levels,) = draw.outputs
            shape = draw.inputs[1]
            if _find_nodes(Levels, [shape]):
                return None
            leaf = levels.type()
            (first_shape,) = rebuild([shape], given=at_first_step)
            sequences[leaf] = self._draw_all_steps(draw.op, node.inputs[0], first_shape)
            is_fixed = None not in leaf.type.shape
            lengths = [shape[axis] for axis in range(leaf.ndim)]
            given[levels] = leaf if is_fixed else pt.specify_shape(leaf, lengths)
        if _find_nodes(Quantiles, step):
            allow_in_numba()

        info = replace(
            op.info,
            n_seqs=op.info.n_seqs + len(sequences),
            n_untraced_sit_sot=op.info.n_untraced_sit_sot - len(generators),
        )
        inputs = [*sequences, *(leaf for leaf in leaves if not is_generator(leaf))]
        scan = Scan(inputs, rebuild(step, given=given), info, mode=op.mode, name=op.name)
        steps, *operands = (variable for variable in node.inputs if not is_generator(variable))
        paths = scan.make_node(steps, *sequences.values(), *operands).outputs
        pairs = zip(_list_outcomes(node), paths, strict=True)
        return [old.type.filter_variable(path) for old, path in pairs]

    def _draw_all_steps(self, op: Levels, steps: Variable, shape: Variable) -> Variable:
        """Time is the first axis, so that a longer path begins with the same levels."""
        table = Levels(op.stream, op.coordinate, (None, None), op.as_normal)
        levels = table(self.row, pt.stack([steps.astype("int64"), shape.prod()]))
        lengths = [shape[axis] for axis in range(len(op.shape))]
        return pt.specify_shape(levels.reshape([steps, *lengths]), (None, *op.shape))


def _draw(family: Family, site: Site, values: list[Variable], like: Variable) -> Variable:
    shape = like.shape
    levels = [
        Levels(site.stream, coordinate, like.type.shape)(site.row, shape)
        for coordinate in range(_COORDINATES)
    ]
    return like.type.filter_variable(family.draw(site, levels, values).astype(like.dtype))


def _list_outcomes(node: Apply) -> list[Variable]:
    return [output for output in node.outputs if not is_generator(output)]


def _find_nodes(kind: type[Op], outputs: list[Variable]) -> list[Apply]:
    return [node for node in list_nodes(outputs) if isinstance(node.op, kind)]


def _list_first_values(node: Apply) -> list[Variable]:
    """Return what each input of a scan's step is at the first step."""
    op = node.op
    paths = [*op.outer_mitsot(node.inputs), *op.outer_sitsot(node.inputs)]
    all_taps = [*op.info.mit_sot_in_slices, *op.info.sit_sot_in_slices]
    pasts = [
        path[tap - min(taps)] for path, taps in zip(paths, all_taps, strict=True) for tap in taps
    ]
    return [
        *(sequence[0] for sequence in op.outer_seqs(node.inputs)),
        *pasts,
        *op.outer_untraced_sit_sot(node.inputs),
        *op.outer_non_seqs(node.inputs),
    ]


def _open_composites(outputs: list[Variable]) -> tuple[list[Variable], dict[Apply, Family]]:
    """Spell out each distribution that is built from others, unless it is a family itself."""
    while True:
        # Equal nodes that share a generator are one variable, wherever each was found.
        outputs = rewrite_graph(lower_dims(outputs), include=(), custom_rewrite=MergeOptimizer())
        nodes = [node for node in list_nodes(outputs) if _is_random_node(node)]
        is_private = _has_one_reader(outputs)
        families = {node: family for node in nodes if (family := find_family(node, is_private))}
        closed = {
            node.op for node in nodes if isinstance(node.op, OpFromGraph) and node not in families
        }
        if not closed:
            return outputs, families
        outputs = rebuild(outputs, partial(_inline_if_among, closed))


def _is_random_node(node: Apply) -> bool:
    return hasattr(node.op, "ndim_supp") or any(map(is_generator, node.inputs))


def _inline_if_among(ops: Collection[Op], node: Apply) -> list[Variable] | None:
    return inline(node) if node.op in ops else None


def _has_one_reader(outputs: list[Variable]) -> Callable[[Variable], bool]:
    nodes = (node for node in list_nodes(outputs) if not isinstance(node.op, Shape | Shape_i))
    readers = Counter([*outputs, *(variable for node in nodes for variable in node.inputs)])
    return lambda variable: readers[variable] == 1


def _draw_once(outputs: list[Variable]) -> list[Variable]:
    """Keep one node for each that stays random. A rewrite may copy it, and change the copy."""
    first: dict[object, Apply] = {}

    def earlier(node: Apply) -> list[Variable] | None:
        generators = tuple(filter(is_generator, node.inputs))
        return first.setdefault((id(node.op), generators), node).outputs if generators else None

    return rebuild(outputs, earlier)
