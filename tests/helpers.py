"""References written without the package, and small conveniences."""

import functools
import importlib
import os
import re
import sys
import warnings
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from unittest.mock import patch

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy.spatial.distance import cdist, pdist
from scipy.special import logsumexp, softmax

from pymc_stein import SteinWarning, balanced_noise
from pymc_stein.reading.interpreted_trace import read_unchecked
from pymc_stein.reading.loader import DrawLoader
from pymc_stein.traces.trace import Trace

QUIET = {"progressbar": False, "compute_convergence_checks": False, "random_seed": 1, "cores": 1}
PYMC_NUTS = {**QUIET, "nuts_sampler": "pymc"}


def optional(name):
    """Import a sampler or front end; where CI says they are installed, absence is a failure."""
    if os.environ.get("PYMC_STEIN_REQUIRE_SAMPLERS"):
        return importlib.import_module(name)
    return pytest.importorskip(name)


@contextmanager
def caught():
    """Collect the text of the package's warnings."""
    messages = []
    with warnings.catch_warnings(record=True) as records:
        warnings.simplefilter("always")
        yield messages
    messages += [str(record.message) for record in records if record.category is SteinWarning]


def said(messages, text):
    return any(text in message for message in messages)


def dataset(chains=4, **variables):
    """Arrange flat draws as a posterior."""
    arrays = {}
    for name, values in variables.items():
        dims = ("chain", "draw", *(f"{name}_dim_{i}" for i in range(values.ndim - 1)))
        arrays[name] = dims, values.reshape(chains, -1, *values.shape[1:])
    return xr.Dataset(arrays)


def read_groups(idata):
    if isinstance(idata, xr.Dataset):
        return {"posterior": idata}
    if isinstance(idata, xr.DataTree):
        return {node.relative_to(idata): node.to_dataset() for node in idata.descendants}
    return {name: idata[name] for name in idata.groups()}


def write_groups(groups, like):
    """Return a trace of the type of `like`, or for a bare Dataset the installed ArviZ's."""
    attrs = {} if isinstance(like, xr.Dataset) else dict(like.attrs)
    if az.__version__ < "1" and not isinstance(like, xr.DataTree):
        return az.InferenceData(attrs=attrs, **groups)
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **groups})


def draw_as_bambi(response, seed):
    """Draw as the module of Bambi's that `balanced_noise` reaches."""
    module = ModuleType("bambi.families.family")
    module.pm = pm
    with pytest.MonkeyPatch.context() as patches:
        patches.setitem(sys.modules, module.__name__, module)
        with balanced_noise():
            return module.pm.draw(response, random_seed=seed)


def edited(idata, edit=None, **replacements):
    """Return a copy with `edit` applied to each group, and groups replaced or (None) removed."""
    groups = {name: (edit or xr.Dataset.copy)(ds) for name, ds in read_groups(idata).items()}
    groups = {name: ds for name, ds in (groups | replacements).items() if ds is not None}
    return write_groups(groups, like=idata)


def group(idata, name="posterior"):
    return read_groups(idata)[name]


def origins(thinned):
    labels = (sources(thinned)[name].values for name in ("source_chain", "source_draw"))
    return list(zip(*labels, strict=True))


def sources(thinned):
    """The diagnostics of a result's one chain, with each draw's original labels."""
    return group(thinned, "stein_diagnostics").isel(chain=0, drop=True)


def evaluated(idata, model, hessian="auto"):
    """Return the sample that the core would see."""
    joined = read_unchecked(DrawLoader(Trace(idata), model))
    return joined.build_sample(hessian)[0]


def stein_matrix(x, s, length_scale, beta=0.5):
    gaps = x[:, None] - x
    squared = (gaps**2).sum(axis=-1) / length_scale**2
    q = 1 + squared
    cross = ((s[:, None] - s) * gaps).sum(axis=-1)
    return (
        s @ s.T * q**-beta
        + 2 * beta / length_scale**2 * (x.shape[1] + cross) * q ** (-beta - 1)
        - 4 * beta * (beta + 1) / length_scale**2 * squared * q ** (-beta - 2)
    )


def dense_greedy(matrix, size, laplacian=0, entropy=0, unique=False):
    values, chosen = np.diag(matrix) + laplacian, []
    for t in range(1, size + 1):
        chosen.append(int(np.argmin(values - t * entropy)))
        values = values + 2 * matrix[chosen[-1]]
        if unique:
            values[chosen[-1]] = np.inf
    return chosen


def error_ratio(kept, points, reference):
    """The energy distance of `kept` over the mean of 20 evenly spaced subsets' of `points`."""
    center, sd = reference.mean(axis=0), reference.std(axis=0)
    kept, points, reference = (
        ((part.reshape(-1, len(sd)) - center) / sd) for part in (kept, points, reference)
    )
    within, size = pdist(reference).mean(), len(kept)

    def error(z):
        return 2 * cdist(z, reference).mean() - within - 2 * pdist(z).sum() / size**2

    subsets = [((np.arange(size) + k / 20) * len(points) / size).astype(int) for k in range(20)]
    return error(kept) / np.mean([error(points[rows]) for rows in subsets])


class Mixture:
    """Two isotropic normal modes at -offset and +offset on the first axis, in closed form."""

    def __init__(self, offset=3, left=0.2, sds=(1, 1), dimension=2):
        self.weights, self.sds = np.array([left, 1 - left]), np.array(sds, float)
        self.centers = np.outer([-offset, offset], np.eye(dimension)[0])

    def draw(self, rng, size, modes=None):
        modes = rng.choice(2, size, p=self.weights) if modes is None else modes
        noise = rng.normal(size=(size, self.centers.shape[1]))
        return self.centers[modes] + self.sds[modes, None] * noise

    def at(self, x):
        """Return the keyword arguments of `thin_array`."""
        gaps, sds = x[..., None, :] - self.centers, self.sds[:, None]
        terms = np.log(self.weights) - (np.log(sds) + (gaps / sds) ** 2 / 2).sum(axis=-1)
        shares, slopes = softmax(terms, axis=-1)[..., None], -gaps / sds**2
        scores = (shares * slopes).sum(axis=-2)
        curvatures = (shares * (slopes**2 - 1 / sds**2)).sum(axis=-2) - scores**2
        logp = logsumexp(terms, axis=-1)
        return {"points": x, "scores": scores, "logp": logp, "hessian_diag": curvatures}


def normal_model(dimension):
    with pm.Model() as model:
        pm.Normal("x", shape=dimension)
    return model


def autoregressive(rng, shape, correlation):
    """Stationary standard normal chains of shape (chain, draw, d)."""
    chains = rng.normal(size=shape)
    for t in range(1, shape[1]):
        chains[:, t] = correlation * chains[:, t - 1] + np.sqrt(1 - correlation**2) * chains[:, t]
    return chains


def code_blocks(page, heading=None):
    """Return the Python blocks of a Markdown page, or of one of its sections."""
    text = (Path(__file__).parents[1] / page).read_text()
    if heading is not None:
        text = text.split(f"\n## {heading}\n")[1].split("\n## ")[0]
    return re.findall(r"```python\n(.*?)```", text, re.DOTALL)


@contextmanager
def seeded(owner, name, **fixed):
    """Make a sampling call repeatable and quiet inside code that is run as written."""
    original = getattr(owner, name)

    @functools.wraps(original)
    def call(*args, **options):
        return original(*args, **options | {"random_seed": 1, "progressbar": False} | fixed)

    with patch.object(owner, name, call):
        yield


@contextmanager
def must_call(owner, name):
    """Fail unless the code inside reaches this function, and so takes the path under test."""
    with patch.object(owner, name, autospec=True, side_effect=getattr(owner, name)) as spy:
        yield
    assert spy.called, name


def scalar_errors(kept, reference):
    """The mean squared errors of the columns' means, sds and distribution functions."""
    levels = np.arange(1, 40) / 40
    mean = (kept.mean(axis=0) - reference.mean(axis=0)) / reference.std(axis=0)
    sd = kept.std(axis=0) / reference.std(axis=0) - 1
    cdf = (kept[:, None] <= np.quantile(reference, levels, axis=0)).mean(axis=0) - levels[:, None]
    return np.array([np.mean(error**2) for error in (mean, sd, cdf)])


def naive_errors(values, size, reference):
    """The same, averaged over 20 evenly spaced subsets."""
    subsets = [((np.arange(size) + k / 20) * len(values) / size).astype(int) for k in range(20)]
    return np.mean([scalar_errors(values[rows], reference) for rows in subsets], axis=0)


def flat(trace, name):
    """A posterior variable's draws, one a row."""
    values = group(trace)[name].values
    return values.reshape(values.shape[0] * values.shape[1], -1)
