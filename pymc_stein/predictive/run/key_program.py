"""Evaluate a variable's sort keys. If that fails, it is sorted by its own value."""

from collections.abc import Sequence
from math import prod

import numpy as np
from pytensor.graph.basic import Variable

from pymc_stein.core.types import Array
from pymc_stein.fallbacks import Attempt, reason
from pymc_stein.predictive.failures import log_less_balance
from pymc_stein.predictive.noise.scalars import Scalars, Shape
from pymc_stein.predictive.plan.lookahead import Lookahead
from pymc_stein.predictive.plan.programs import Compile, Pace, Paces, Program, Values
from pymc_stein.predictive.samplers.keys import Keys, Link, Total
from pymc_stein.predictive.samplers.tables import Table


class KeyProgram:
    """Computes a `Lookahead`'s variables, apart from the model's so that it cannot fail them."""

    def __init__(
        self, outcome: Variable, lookahead: Lookahead, paces: Paces, compile_: Compile
    ) -> None:
        self.variables = lookahead.variables
        self._name = outcome.owner.op.name
        self._lookahead = lookahead
        self._program = Program(self.variables, lookahead.reads, paces, compile_)
        self._shock = outcome
        self._to_state = None
        if (transition := lookahead.transition) is not None:
            self._to_state = compile_([outcome, *transition.reads], [transition.state])

    @property
    def has_transition(self) -> bool:
        return self._to_state is not None

    def states(
        self, values: Values, shape: Shape, scalars: Scalars, candidates: Array
    ) -> Array | None:
        """Run some scalars' candidates through a scan's step. Its other scalars are zero."""
        if self._to_state is None or (transition := self._lookahead.transition) is None:
            return None
        count, _, rows = candidates.shape
        shocks = np.zeros((count, rows, prod(shape)), self._shock.dtype)
        is_count = shocks.dtype.kind != "f"
        shocks[..., scalars] = (np.floor(candidates) if is_count else candidates).mT
        reads = [values[variable] for variable in transition.reads]
        with Attempt(f"Running the candidates of {self._name!r} through its step") as running:
            (states,) = self._to_state(shocks.reshape(count, rows, *shape), *reads)
            return states.reshape(shocks.shape)[..., scalars].mT.astype(float)
        log_less_balance(self._name, f"its sort key failed ({reason(running.error)})")
        self._to_state = None
        return None

    def run(self, values: Values, since: Pace) -> list[Array]:
        """Return the variables' values, or none of them."""
        if self.variables:
            # A key is evaluated where the model itself never is.
            with Attempt(f"Evaluating the sort key of {self._name!r}") as evaluating:
                self._program.run(values, since)
            if evaluating.error is not None:
                log_less_balance(self._name, f"its sort key failed ({reason(evaluating.error)})")
                self.variables = []
        return [values[variable] for variable in self.variables]

    def keys(self, shape: Shape, rows: int, tables: Sequence[Table]) -> Keys:
        """Return the keys, given a table of each value that `run` returned."""
        if not tables:
            return Keys(shape=shape, rows=rows)
        lookahead = self._lookahead
        table_of = dict(zip(lookahead.variables, tables, strict=True))
        totals = [
            Total(
                weights=table_of[total.weights],
                places=table_of[total.places].values[0].ravel(),
                lanes=table_of[total.lanes].values[0].ravel(),
                offsets=table_of[total.offsets],
                scales=table_of[total.scales],
                is_running=total.is_running,
            )
            for total in lookahead.totals
        ]
        link = None
        if lookahead.link:
            offsets, slopes = lookahead.link
            link = Link(offsets=table_of[offsets], slopes=table_of[slopes])
        return Keys(
            shape=shape,
            rows=rows,
            link=link,
            totals=[total for total in totals if total.lanes.max(initial=-1) >= 0],
            totals_alone=lookahead.totals_alone,
        )
