"""Pair each scalar parameter's thinned draws with all its draws, some scalars at a time."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from math import prod
from typing import Any, Literal, NamedTuple

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from pymc_stein.alerts import list_names
from pymc_stein.numerics.statistics import varies
from pymc_stein.result.origins import read_diagnostics
from pymc_stein.traces.containers import (
    FOCUS_SEPARATOR,
    SAMPLE_DIMS,
    Container,
    make_labeller,
    read_groups,
    write_groups,
)
from pymc_stein.traces.trace import Located, Trace

VarNames = str | Sequence[str] | None
FilterVars = Literal["like", "regex"] | None

_VALUES_AT_ONCE = 2**20  # 8 MiB, of which the statistics make a few copies


@dataclass(frozen=True)
class Columns:
    """Some scalars of one variable, with a column each."""

    labels: list[str]
    before: NDArray
    after: NDArray
    varying: NDArray
    """Whether each scalar changes between draws by more than rounding."""


class _Axis(NamedTuple):
    """The chosen labels along one dimension, and their positions in both traces."""

    labels: pd.Index
    after: NDArray
    before: NDArray

    def cut(self, part: slice) -> "_Axis":
        return _Axis(labels=self.labels[part], after=self.after[part], before=self.before[part])


class Paired:
    """The chosen scalars of one variable, in both traces. Nothing is read until it is asked for.

    This works by position, as xarray cannot select along a dimension that a variable repeats.
    """

    def __init__(
        self, name: Any, before: Located, after: Located, coords: Mapping[Any, Any], labeller: Any
    ) -> None:
        self.name = name
        self._before = before
        self._after = after
        self._labeller = labeller
        self._dims = after.group.list_other_dims(after.group.dataset.variables[name])
        self._dims_before = before.group.list_other_dims(before.group.dataset.variables[name])
        self._axes: list[_Axis] = []
        for dim in self._dims:
            index = after.group.dataset.get_index(dim)
            index_before = before.group.dataset.get_index(dim)
            kept = np.arange(len(index))
            if dim in coords:
                picks = [coords[dim]] if np.isscalar(coords[dim]) else coords[dim]
                kept = _locate_labels(dim, index, picks)
            is_alike = index_before.equals(index)
            full = kept if is_alike else _locate_labels(dim, index_before, index[kept])
            self._axes.append(_Axis(labels=index[kept], after=kept, before=full))
        self.size = prod(len(axis.labels) for axis in self._axes)

    def read_parts(self) -> Iterator[Columns]:
        """Read the scalars in order."""
        room = max(_VALUES_AT_ONCE // len(self._before), 1)
        cuts: list[list[slice]] = []
        for axis in reversed(self._axes):
            length = len(axis.labels)
            cuts.insert(0, [slice(start, start + room) for start in range(0, length, room)])
            room = max(room // max(length, 1), 1)
        return map(self._read, product(*cuts))

    def _read(self, cuts: tuple[slice, ...]) -> Columns:
        dims = self._dims
        axes = [axis.cut(cut) for axis, cut in zip(self._axes, cuts, strict=True)]
        order = np.arange(len(dims))
        if dims != self._dims_before:
            order = np.array([dims.index(dim) for dim in self._dims_before])
        kept = self._after.gather_part(self.name, [axis.after for axis in axes])
        full = self._before.gather_part(self.name, [axes[i].before for i in order])
        full = full.transpose(0, *(1 + np.argsort(order)))
        # Repeated dimensions get distinct keys, or the labeller would see only one of them.
        keys = [f"{dim}'" if dim in dims[:axis] else dim for axis, dim in enumerate(dims)]
        entries = [enumerate(axis.labels, cut.start) for axis, cut in zip(axes, cuts, strict=True)]
        labels = []
        for entry in product(*entries):
            places = {key: place for key, (place, _) in zip(keys, entry, strict=True)}
            names = {key: label for key, (_, label) in zip(keys, entry, strict=True)}
            labels.append(self._labeller.make_label_flat(self.name, names, places))
        full, kept = (values.reshape(len(values), -1) for values in (full, kept))
        return Columns(
            labels=labels,
            before=np.asarray(full, float),
            after=np.asarray(kept, float),
            varying=varies(full),
        )


def promote_group(thinned: Container, idata: Container, group: str) -> tuple[Container, Container]:
    """Return both traces with `group` in the posterior's place, which gets another name."""
    if group == "posterior":
        return thinned, idata

    def view(name: str, trace: Container) -> Container:
        groups = read_groups(trace)
        if group not in groups:
            raise ValueError(
                f"{name} has no {group} group (its groups: {list_names(list(groups))}). To compare "
                "predictions, make them from both traces, and pass the two results."
            )
        if "posterior" in groups:  # a name for the weights is looked for in every group
            groups["parameters"] = groups["posterior"]
        return write_groups(groups | {"posterior": groups[group]}, like=trace)

    return view("thinned", thinned), view("idata", idata)


def pair_variables(
    thinned: Container,
    idata: Container,
    var_names: VarNames,
    filter_vars: FilterVars,
    coords: Mapping[str, Any] | None,
    labeller: Any,
) -> Iterator[Paired]:
    """Yield the variables that were chosen, as in ArviZ."""
    coords = coords or {}
    before = Trace(idata).locate_posterior()
    after = Trace(thinned).locate_posterior()
    posterior = after.group.dataset
    if unknown := [dim for dim in coords if dim not in posterior.dims]:
        raise KeyError(f"coords names {unknown}, but the dimensions are {list(posterior.dims)}.")
    numeric = [name for name, values in posterior.items() if values.dtype.kind in "biuf"]
    stub = xr.Dataset(dict.fromkeys(numeric, (("chain", "draw"), [[0]])))
    options: dict[str, Any] = {"var_names": var_names, "filter_vars": filter_vars}
    chosen = az.extract(stub, combined=False, keep_dataset=True, **SAMPLE_DIMS, **options)
    names = list(chosen.data_vars)
    if not any(map(before.has, names)):
        raise KeyError(f"idata has none of the variables {names}. Check var_names and both traces.")
    labeller = labeller or make_labeller()
    for name in names:
        if before.has(name):
            yield Paired(name, before, after, coords, labeller)
        elif var_names is not None:  # otherwise it was added to the thinned trace afterwards
            raise KeyError(f"{name!r} is not in idata. Pass the trace that was thinned.")


def pair_focus(
    thinned: Container, idata: Container, coords: Mapping[str, Any] | None, labeller: Any
) -> Iterator[Paired]:
    """Yield the variables that the result was focused on, as far as both traces hold them."""
    diagnostics = read_diagnostics(thinned)
    focus = "" if diagnostics is None else diagnostics.attrs.get("focus", "")
    traces = Trace(idata), Trace(thinned)
    # A name may hold the separator itself, so the names are looked for in the text.
    padded = FOCUS_SEPARATOR + focus + FOCUS_SEPARATOR
    found = []
    for group, holder in traces[1].draw_groups.items():
        for name in holder.dataset.data_vars:
            entry = name if group == "posterior" else f"{group}/{name}"
            if (place := padded.find(f"{FOCUS_SEPARATOR}{entry}{FOCUS_SEPARATOR}")) >= 0:
                found.append((place, group, name))
    for _, group, name in sorted(found, key=lambda entry: entry[0]):
        before, after = (trace.locate(group) for trace in traces)
        if before is not None and after is not None and before.has(name):
            yield Paired(name, before, after, coords or {}, labeller or make_labeller())


def _locate_labels(dim: Any, index: pd.Index, labels: Any) -> NDArray:
    positions = xr.DataArray(np.arange(len(index)), {dim: index.to_numpy()}, (dim,))
    wanted = labels.to_numpy() if isinstance(labels, pd.Index) else labels
    return positions.sel({dim: wanted}).values
