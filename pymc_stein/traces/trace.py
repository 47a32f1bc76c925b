"""A trace as one list of draws: chain after chain, each in time order."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from pymc_stein.alerts import list_names
from pymc_stein.traces.containers import DIAGNOSTICS, SOURCE_LABELS, Container, read_current_groups
from pymc_stein.traces.groups import DrawGroup

# ArviZ's groups of draws from the prior, which can have the posterior's labels by coincidence.
_PRIOR_GROUPS = {"prior", "prior_predictive", "sample_stats_prior", "unconstrained_prior"}

_LOGP_NAMES = ("lp", "logp")
# With these in sample_stats another step method moved the draw after NUTS recorded its lp.
_OTHER_STEP_STATS = {"scaling", "nstep_in", "p_jump", "lambda", "variable_inclusion"}


class Trace:
    """The posterior's draws, and the saved warm-up draws if asked for."""

    def __init__(self, idata: Container, include_warmup: bool = False) -> None:
        self.groups = read_current_groups(idata)
        self.draw_groups = {
            name: group
            for name, dataset in self.groups.items()
            if (group := DrawGroup.read(name, dataset)) is not None
        }
        self.posterior = self._require("posterior", "Pass what pm.sample returned.")
        self.include_warmup = include_warmup
        labels = self.posterior.labels
        chain = self.posterior.chain_order
        warmup = np.zeros(len(labels), bool)
        if include_warmup:
            remedy = "Sample with discard_tuned_samples=False, or drop include_warmup."
            early = self._require("warmup_posterior", remedy).labels
            order_of_chain = dict(zip(labels.get_level_values(0), chain, strict=True))
            early = early[early.get_level_values(0).isin(order_of_chain)]
            chain = np.concatenate([chain, early.get_level_values(0).map(order_of_chain)])
            labels = labels.append(early)
            warmup = np.pad(warmup, (0, len(early)), constant_values=1)
        draw = np.asarray(labels.get_level_values(1))
        time = draw if draw.dtype.kind in "iuf" else np.arange(len(draw))
        self.order = order = np.lexsort((time, ~warmup, chain))
        """For each row, its position in the posterior as stored."""
        self.labels = labels[order]
        self.chain_labels = np.asarray(self.labels.get_level_values(0))
        self.draw_labels = draw[order]
        self.chain = chain[order]
        self.warmup = warmup[order]

    def __len__(self) -> int:
        return len(self.labels)

    def _require(self, name: str, remedy: str) -> DrawGroup:
        if name not in self.groups:
            present = list_names(list(self.groups)) or "none"
            raise ValueError(f"The trace has no {name} group (its groups: {present}). {remedy}")
        if name not in self.draw_groups or not len(self.draw_groups[name].labels):
            raise ValueError(f"The {name} group has no draws along chain and draw. {remedy}")
        self.draw_groups[name].require_clear_labels()
        return self.draw_groups[name]

    def name_chain(self, chain: int) -> Hashable:
        """Return the label of the chain at a position."""
        return self.labels[np.argmax(self.chain == chain)][0]

    def follows_posterior(self, name: str) -> bool:
        """Whether a group's draws are the posterior's, or some of them."""
        group = self.draw_groups.get(name)
        if group is None or name in _PRIOR_GROUPS or name.startswith(("warmup_", "_warmup")):
            return False
        labels = self.posterior.labels
        if len(group.labels) == 1 < len(labels) and name.startswith("unconstrained"):
            return False  # the mode of a Laplace approximation
        if len(group.labels) == len(labels) and group.locate(labels) is not None:
            return True
        words = set(name.split("_"))
        has_chains = "chain" in {*group.dataset.dims, *group.dataset.coords}
        return has_chains and ("prior" not in words or "log" in words)

    def locate(self, group: str, rows: NDArray | None = None) -> "Located | None":
        """Find `rows`, or all rows, in a group and its warm-up twin; None if some are missing."""
        rows = np.arange(len(self)) if rows is None else rows
        parts = []
        for prefix, mask in (("", ~self.warmup[rows]), ("warmup_", self.warmup[rows])):
            if mask.any() or not prefix:
                holder = self.draw_groups.get(prefix + group)
                positions = None if holder is None else holder.locate(self.labels[rows[mask]])
                if holder is None or positions is None:
                    return None
                parts.append(_Found(group=holder, mask=mask, positions=positions))
        return Located(parts)

    def match(self, name: str, dataset: xr.Dataset) -> "Located":
        """Find every row, by its labels, in values that the user computed from the posterior."""
        group = DrawGroup.read(name, dataset)
        if group is None:
            raise ValueError(f"{name} must run over chain and draw, but has {list(dataset.dims)}.")
        group.require_clear_labels()
        positions = group.find_positions(self.labels)
        if missing := int(np.count_nonzero((positions < 0) | self.warmup)):
            raise ValueError(
                f"{name} is missing {missing} of the trace's {len(self)} draws, which are matched "
                "by their chain and draw labels. Compute it from the whole posterior"
                + (", and drop include_warmup." if self.include_warmup else ".")
            )
        return Located([_Found(group=group, mask=np.ones(len(self), bool), positions=positions)])

    def locate_posterior(self, rows: NDArray | None = None) -> "Located":
        """Find `rows`, or all rows, in the posterior, which holds every one."""
        located = self.locate("posterior", rows)
        assert located is not None
        return located

    @property
    def is_picked_from_a_run(self) -> bool:
        """Whether the draws' labels repeat or have uneven gaps, as resampling leaves them."""
        draw = self.draw_labels[~self.warmup]
        if draw.dtype.kind not in "iu":
            return False
        gaps = np.diff(draw)[np.diff(self.chain[~self.warmup]) == 0]
        return len(np.unique(gaps)) > 1

    @property
    def is_from_exact_sampler(self) -> bool:
        """Whether it has the marks of `pm.sample` or SMC, and is not thinned already."""
        stats = set(self.groups.get("sample_stats", ()))
        has_marks = "tuning_steps" in self.posterior.dataset.attrs
        has_marks |= bool(stats & {"log_marginal_likelihood", *_OTHER_STEP_STATS})
        return has_marks and DIAGNOSTICS not in self.groups

    def read_recorded_logp(self) -> NDArray | None:
        """Return the sampler's own log density of each draw, NaN where it is of another point."""
        stats = self.locate("sample_stats")
        if stats is None or _OTHER_STEP_STATS & set(stats.group.dataset.data_vars):
            return None
        recorded = next((stats.gather(name) for name in _LOGP_NAMES if stats.has(name)), None)
        if recorded is None or recorded.ndim > 1 or recorded.dtype.kind != "f":
            return None
        if stats.has("accepted"):  # pm.HamiltonianMC records the proposal's, even if it is rejected
            accepted = stats.gather("accepted").reshape(len(recorded), -1).all(axis=1)
            recorded[~accepted] = np.nan
        # Beside some steps of a user's own, PyMC records 0 throughout.
        return recorded if recorded[np.isfinite(recorded)].any() else None

    def read_recorded_sources(self, rows: NDArray | None = None) -> dict[str, NDArray]:
        """Return the labels that a result records for its rows, if it does."""
        record = self.locate(DIAGNOSTICS, rows)
        if record is None:
            return {}
        return {name: record.gather(name) for name in SOURCE_LABELS if record.has(name)}

    def read_sources(self, rows: NDArray | None = None) -> dict[str, NDArray]:
        """Return the rows' labels in the original trace, even if this one is already thinned."""
        if recorded := self.read_recorded_sources(rows):
            return recorded
        sources = {"source_chain": self.chain_labels, "source_draw": self.draw_labels}
        if self.include_warmup:
            sources["source_warmup"] = self.warmup
        return sources if rows is None else {name: labels[rows] for name, labels in sources.items()}

    def is_among(self, sources: dict[str, NDArray]) -> NDArray:
        """Mark the rows whose original labels occur in `sources`."""
        origins = self.read_sources()
        wanted = pd.MultiIndex.from_arrays([sources[name] for name in origins])
        return pd.MultiIndex.from_arrays(list(origins.values())).isin(wanted)


class _Found(NamedTuple):
    """Those of some rows that one group holds."""

    group: DrawGroup
    mask: NDArray
    """Which of the rows they are."""
    positions: NDArray
    """Where the group has them."""


class Located:
    """Some rows of a trace, found in one group and perhaps its warm-up twin."""

    def __init__(self, parts: list[_Found]) -> None:
        self.parts = parts
        self.group = parts[0].group

    def has(self, name: Hashable) -> bool:
        """Whether every row has the variable."""
        return all(name in part.group.dataset.variables for part in self.parts)

    def __len__(self) -> int:
        return len(self.parts[0].mask)

    def gather_part(self, name: Hashable, picks: Sequence[NDArray]) -> NDArray:
        """Load some of a variable's scalars, from rows that are all in the main group."""
        (part,) = self.parts
        return part.group.gather_part(name, part.positions, picks)

    def borrow(self, name: Hashable) -> NDArray:
        """Like `gather`, but the array may be the user's own, and must not be written to."""
        view = self.group.view(name, self.parts[0].positions) if len(self.parts) == 1 else None
        return self.gather(name) if view is None else view

    def gather(self, name: Hashable, most: int | None = None) -> NDArray:
        """Load a variable at these rows, laid out as in the main group; see `DrawGroup`."""
        if len(self.parts) == 1:
            return self.group.gather(name, self.parts[0].positions, most)
        sampled, tuned = self.parts
        main = sampled.group
        twin = tuned.group
        late = main.gather(name, sampled.positions, most)
        dims = main.list_other_dims(main.dataset.variables[name])
        labels = {dim: main.dataset[dim] for dim in dims if dim in main.dataset.indexes}
        aligned = twin.dataset[[name]].sel(labels)
        if twin.list_other_dims(aligned.variables[name]) != dims:
            aligned = aligned.transpose(..., *dims)
        early = DrawGroup(twin.name, aligned, twin.sample_dims).gather(name, tuned.positions, most)
        values = np.empty((len(self), *late.shape[1:]), late.dtype)
        values[sampled.mask] = late
        values[tuned.mask] = early
        return values
