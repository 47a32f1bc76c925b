"""Evaluate a variable's sort keys. If that fails, it is sorted by its own value."""

from collections.abc import Sequence

from pytensor.graph.basic import Variable

from pymc_stein.alerts import reason
from pymc_stein.core.types import Array
from pymc_stein.outcomes.failures import log_less_balance
from pymc_stein.outcomes.keys import Keys, Link, Total
from pymc_stein.outcomes.planning.lookahead import Lookahead
from pymc_stein.outcomes.planning.programs import Compile, Pace, Paces, Program, Values
from pymc_stein.outcomes.tables import Shape, Table


class KeyProgram:
    """Computes a `Lookahead`'s variables, apart from the model's so that it cannot fail them."""

    def __init__(
        self, outcome: Variable, lookahead: Lookahead, paces: Paces, compile_: Compile
    ) -> None:
        self.variables = lookahead.variables
        self._name = outcome.owner.op.name
        self._lookahead = lookahead
        self._program = Program(self.variables, lookahead.reads, paces, compile_)

    def run(self, values: Values, since: Pace) -> list[Array]:
        """Return the variables' values, or none of them."""
        if self.variables:
            try:
                self._program.run(values, since)
            except Exception as error:  # a key is evaluated where the model itself never is
                log_less_balance(self._name, f"its sort key failed ({reason(error)})")
                self.variables = []
        return [values[x] for x in self.variables]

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
        return Keys(
            shape=shape,
            rows=rows,
            link=Link(*(table_of[x] for x in lookahead.link)) if lookahead.link else None,
            totals=[total for total in totals if total.lanes.max(initial=-1) >= 0],
            totals_alone=lookahead.totals_alone,
        )
