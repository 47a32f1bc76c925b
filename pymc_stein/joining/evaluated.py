"""Join a trace and its model into the sample that the core works on."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pymc as pm

from pymc_stein.alerts import listing
from pymc_stein.core.runtime import require_memory
from pymc_stein.core.sample import Sample, finite_rows
from pymc_stein.core.settings import HessianSource, check_choice
from pymc_stein.core.types import Array, Track
from pymc_stein.joining.consistency import Report, check_data, check_density
from pymc_stein.model.density import CompiledModel, Density
from pymc_stein.model.evaluation import Executor, evaluate
from pymc_stein.model.front_ends import as_sampled, resolve_model
from pymc_stein.model.hessian import HessianDiagonal
from pymc_stein.model.variables import FreeVariables
from pymc_stein.model.walls import find_wall
from pymc_stein.traces.alignment import align
from pymc_stein.traces.trace import Trace

_COPIES = 6  # stored draws, points, scores, and the core's working set at its largest


@dataclass(frozen=True)
class Posterior:
    """A trace's draws in the unconstrained space of a model."""

    trace: Trace
    density: Density
    points: Array
    on_mismatch: Report | None

    @classmethod
    def read(
        cls,
        trace: Trace,
        given_model: Any,
        compile_kwargs: dict | None,
        on_mismatch: Report | None,
    ) -> "Posterior":
        """Load the free variables and transform them; the density is not evaluated yet."""
        model = resolve_model(given_model)
        if on_mismatch:
            check_data(trace, model, on_mismatch)
        compiled = CompiledModel.of(model)
        draws = as_sampled(given_model, _free_draws(trace, model, compiled.variables))
        values = compiled.variables.unconstrain(list(draws.values()))
        shapes = tuple(value.shape[1:] for value in values)
        points = np.concatenate([value.reshape(len(trace), -1) for value in values], 1, dtype=float)
        return cls(
            trace, compiled.density(model, shapes, compile_kwargs or {}), points, on_mismatch
        )

    def require_gradient(self, subject: str, remedy: str) -> None:
        """Refuse a model that has no gradient."""
        if not self.density.has_gradient:
            raise ValueError(f"{subject} needs a gradient, and the model has none. {remedy}")

    def require_continuous(self, subject: str, remedy: str) -> None:
        """Refuse a model that has discrete variables."""
        if discrete := [repr(member.name) for member in self.density.members if member.discrete]:
            raise ValueError(f"{subject} cannot handle discrete {listing(discrete)}. {remedy}")

    def sample(
        self, hessian: HessianSource, executor: Executor | None, track: Track
    ) -> tuple[Sample, Array]:
        """Evaluate the model at the draws. Return the usable ones and their rows in the trace."""
        check_choice("hessian", hessian, HessianSource)
        if executor is not None and not hasattr(executor, "submit"):
            raise TypeError("executor must be a concurrent.futures executor or a Dask client.")
        density = self.density
        discrete = density.owners[density.dimension :]
        sample = Sample(
            self.points,
            self.trace.chain,
            unordered=np.array([density.members[owner].unordered for owner in discrete], bool),
            find_wall=partial(find_wall, density),
            name_coordinate=density.name_coordinate,
            name_chain=self.trace.chain_label,
        )
        distinct = sample.distinct[np.isfinite(self.points).all(axis=1)[sample.distinct]]
        logp, scores = evaluate(density, self.points, distinct, executor, track)
        repeats = np.flatnonzero(sample.first != np.arange(len(sample)))
        for values in (logp, scores):
            if values is not None:
                values[repeats] = values[sample.first[repeats]]
        # With discrete variables the sampler records lp before it has moved them.
        if self.on_mismatch and logp is not None and not len(discrete):
            check_density(self.trace, logp, density.precision, self.on_mismatch)

        rows = finite_rows(
            {"value": self.points, "log density": logp, "score": scores},
            "Check that this is the model that was sampled, and that no chain is padded.",
        )
        sample = replace(sample, logp=logp, scores=scores).take(rows)
        if scores is not None:
            sample = replace(sample, hessian_diag=HessianDiagonal(density, sample.points, hessian))
        return sample, rows


def _free_draws(trace: Trace, model: pm.Model, variables: FreeVariables) -> dict[str, Array]:
    located = trace.posterior_rows()
    group = located.group
    if missing := [member.name for member in variables.members if not located.has(member.name)]:
        raise ValueError(
            f"The posterior lacks the model's free variables {listing(missing)}; it has "
            f"{listing(list(group.dataset.data_vars))}. Pass the model that was sampled, and keep "
            "every free variable under its own name: no var_names in pm.sample or az.extract, "
            "and omit_offsets=False in Bambi's fit."
        )
    shapes = variables.shapes()
    require_memory(len(trace), sum(int(np.prod(shape)) for shape in shapes), _COPIES)
    draws = {}
    for member, shape in zip(variables.members, shapes, strict=True):
        dims = group.other_dims(group.dataset.variables[member.name])
        wanted = model.named_vars_to_dims.get(member.name, ())
        values = align(located.gather(member.name), dims, group.dataset, wanted, model.coords)
        if values.shape[1:] != shape:
            raise ValueError(
                f"{member.name!r} has shape {values.shape[1:]} in the posterior but {shape} in "
                "the model. Pass the model as it was sampled, and do not slice its variables."
            )
        draws[member.name] = values
    return draws
