"""Simulate what PyMC asked for: balanced where that works, and as PyMC would where it does not."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from math import prod
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pymc as pm
import pytensor
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors

from pymc_stein.alerts import Attempt, describe_error, list_names, log
from pymc_stein.graphs.compiling import (
    find_generators,
    find_shared_data,
    guard,
    is_shared_generator,
)
from pymc_stein.graphs.rewriting import has_lazy_branch, is_tensor, list_nodes
from pymc_stein.graphs.workers import Executor
from pymc_stein.model.variables import drop_dims
from pymc_stein.numerics import Array, Track
from pymc_stein.numerics.runtime import require_bytes
from pymc_stein.predictive.compounds import MISSING
from pymc_stein.predictive.failures import EvaluationError, ParameterError, log_unbalanced
from pymc_stein.predictive.levels import Noise, Seed, Stream
from pymc_stein.predictive.program import Program, Simulation
from pymc_stein.predictive.pymc_call import Arguments
from pymc_stein.predictive.request import Request, ask_pymc

_CHANGE_THE_GRAPH = ("givens", "updates")
_KEPT_PROGRAMS = 4  # of a model, for a user who goes back and forth between var_names

_programs: "WeakKeyDictionary[pm.Model, dict[tuple, Program]]" = WeakKeyDictionary()


def simulate(arguments: Arguments, track: Track, executor: Executor | None) -> dict[str, Array]:
    """Return each variable that PyMC's call would, shaped (replicate, *sample axes, ...)."""
    if unusable := [name for name in _CHANGE_THE_GRAPH if arguments.compile_kwargs.get(name)]:
        raise NotImplementedError(f"compile_kwargs has {list_names(unusable)}")
    with guard.lock:
        request = ask_pymc(arguments)
    replicates = arguments.replicates
    _require_room(replicates * sum(values.nbytes for values in request.arrays.values()))
    simulated = (
        _simulate_with_fallbacks(request, arguments, track, executor) if request.names else {}
    )

    results = {}
    for name, values in request.arrays.items():
        if name in simulated:
            sample_shape = replicates, *values.shape[: arguments.sample_rank]
            results[name] = simulated[name].reshape(*sample_shape, *simulated[name].shape[2:])
        else:
            results[name] = np.stack([values] * replicates)
    return results


def _require_room(needed: int) -> None:
    remedy = "Predict with fewer replicates, or fewer var_names."
    require_bytes(needed, "The posterior predictive draws", remedy)


def _simulate_with_fallbacks(
    request: Request, arguments: Arguments, track: Track, executor: Executor | None
) -> dict[str, Array]:
    """Start again without each variable that fails. The others get the same noise each time."""
    sample_shape = request.arrays[request.names[0]].shape[:-1]
    chains = sample_shape[0] if len(sample_shape) > 1 else 1
    noise = Noise(arguments.seed, arguments.replicates * chains, len(request.draws) // chains)
    fallbacks: dict[str, str] = {}
    while True:
        with _borrow_program(arguments, request.given, request.names, fallbacks) as program:
            log.debug("Balanced: %s.", list_names(sorted(program.balanced)) or "nothing")
            simulation = Simulation(program, noise, arguments.replicates)
            with (
                Attempt("Evaluating the model", expected=Exception) as evaluating,
                closing(simulation.run_all(request.draws, executor)) as rows,
            ):
                arrays = _collect(rows, len(request.draws), arguments.replicates, track)
        if (error := evaluating.error) is None:
            break
        if isinstance(error, MemoryError):
            raise error
        if isinstance(error, ParameterError):
            raise _shorten_message(error, [arguments.model[name] for name in request.names])
        name, is_balanced = _find_culprit(
            request, arguments, noise, simulation.current_draw, fallbacks
        )
        if name is None or not is_balanced:
            raise EvaluationError(error, [name] if name else request.names)
        fallbacks[name] = describe_error(error)

    if program.unbalanced:
        pairs = sorted(program.unbalanced.items())
        log_unbalanced([f"{name!r} ({why})" if why else repr(name) for name, why in pairs])
    return dict(zip(request.names, arrays, strict=True))


def _collect(rows: Iterator[list[Array]], draws: int, replicates: int, track: Track) -> list[Array]:
    """Return each output, shaped (replicate, draw, ...)."""
    arrays: list[Array] = []
    for turn in track(range(draws * replicates), "Simulating"):
        row = next(rows)
        if turn == 0:
            _require_room(draws * replicates * sum(value.nbytes for value in row))
            arrays = [np.empty((replicates, draws, *value.shape), value.dtype) for value in row]
        for array, value in zip(arrays, row, strict=True):
            if value.shape != array.shape[2:]:
                raise ValueError(f"its shape is {array.shape[2:]} in one row, and {value.shape}.")
            array[turn % replicates, turn // replicates] = value
    return arrays


def _find_culprit(
    request: Request, arguments: Arguments, noise: Noise, draw: int, fallbacks: Mapping[str, str]
) -> tuple[str | None, bool]:
    """Return the first variable that fails alone at a draw, and whether it was balanced."""
    model = arguments.model
    outputs = [model[name] for name in request.names]
    name_of = {variable: name for name, variable in model.named_vars.items()}
    nodes = list_nodes(outputs, [model[name] for name in request.given])
    turns = range(draw * arguments.replicates, (draw + 1) * arguments.replicates)
    for name in [name_of[output] for node in nodes for output in node.outputs if output in name_of]:
        if name in fallbacks and has_lazy_branch(outputs):  # PyMC may never come to it
            continue
        with guard.lock:
            program = _build_program(arguments, request.given, [name], fallbacks)
        with Attempt(f"Evaluating {name!r} alone", expected=Exception) as evaluating:
            simulation = Simulation(program, noise, arguments.replicates)
            for _ in simulation.run(turns, request.draws[draw:]):
                pass
        if evaluating.error is not None:
            return name, name in program.balanced and name not in fallbacks
    return None, False


def _shorten_message(error: Exception, outputs: list[Variable]) -> Exception:
    """Keep the first line of one of our own errors, and name any data that hold NaN."""
    message = str(error).partition("\n")[0]
    data = [leaf for leaf in find_shared_data(outputs) if leaf.name and is_tensor(drop_dims(leaf))]
    missing = [repr(leaf.name) for leaf in data if np.isnan(leaf.get_value(borrow=True)).any()]
    if MISSING in message and missing:
        message += f" There is NaN in the data {list_names(missing)}."
    return type(error)(message)


@contextmanager
def _borrow_program(
    arguments: Arguments, given: Sequence[str], names: Sequence[str], fallbacks: Mapping[str, str]
) -> Iterator[Program]:
    """Take a compiled program out of the model's cache, so that no other thread runs it too."""
    model = arguments.model
    settings = arguments.compile_kwargs, model.check_bounds, pytensor.config.mode, fallbacks
    key = tuple(given), tuple(names), tuple(model.named_vars.values()), repr(settings)
    with guard.lock:
        kept = _programs.setdefault(model, {})
        program = kept.pop(key, None) or _build_program(arguments, given, names, fallbacks)
    yield program
    with guard.lock:
        kept[key] = program
        if len(kept) > _KEPT_PROGRAMS:
            del kept[next(iter(kept))]


def _build_program(
    arguments: Arguments, given: Sequence[str], names: Sequence[str], fallbacks: Mapping[str, str]
) -> Program:
    model = arguments.model
    leaves = {model[name]: drop_dims(model[name]).type() for name in given}
    new = {variable: variable.type.filter_variable(leaf) for variable, leaf in leaves.items()}
    return Program(
        inputs=list(leaves.values()),
        outputs=clone_replace([drop_dims(model[name]) for name in names], new),
        streams=_name_streams(model),
        options=arguments.compile_kwargs,
        check_bounds=model.check_bounds,
        fallbacks=fallbacks,
    )


def _name_streams(model: pm.Model) -> dict[Variable, Stream]:
    """Number each variable's generators by its own graph alone, whatever else is asked for."""
    named = set(model.named_vars.values())
    streams: dict[Variable, Stream] = {}
    for name, variable in model.named_vars.items():
        inputs = variable.owner.inputs if variable.owner else []
        own = dict.fromkeys(filter(is_shared_generator, [*inputs, *ancestors(inputs, named)]))
        for number, generator in enumerate(own):
            streams.setdefault(generator, Stream(name=name, part=(number, 0)))
    return streams


class _AllRows:
    """Gives the levels of a variable whose first two axes run over the chains and draws."""

    def __init__(self, seed: Seed) -> None:
        self._seed = seed
        self._noise: Noise | None = None

    def draw_levels(self, stream: Stream, shape: tuple[int, ...], coordinate: int) -> Array:
        noise = self._noise = self._noise or Noise(self._seed, *shape[:2])
        if shape[:2] != (noise.chains, noise.draws):
            raise NotImplementedError("its parts differ in their first axes")
        rows = range(prod(shape[:2]))
        levels = [noise.draw_levels(stream, row, shape[2:], coordinate) for row in rows]
        return np.reshape(levels, shape)

    def make_rng(self, stream: Stream) -> np.random.Generator:
        return np.random.default_rng(stream.derive_keys(self._seed))


def draw_balanced(variable: Any, seed: Seed) -> Array:
    """Return one draw of an array over (chain, draw, ...). Raise if any of it is not balanced."""
    generators = find_generators([variable])
    streams = {
        generator: Stream(name="response", part=(number, 0))
        for number, generator in enumerate(generators)
    }
    with guard.lock:
        program = Program(inputs=[], outputs=[variable], streams=streams, options={})
    if program.unbalanced:
        raise NotImplementedError("it has a random function of its own")
    return program.finish(_AllRows(seed), program.prepare([]))[0]
