"""Put PyMC models together at random, for comparing two ways of simulating from them."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pymc.pytensorf import collect_default_updates
from pytensor import sparse
from pytensor.compile.ops import wrap_py
from pytensor.graph.replace import clone_replace

PYMC_6 = pm.__version__.startswith("6.")
SIZE = 4  # of every vector that goes from one part of a model to the next
INDEX = np.array([2, 0, 0, -1])
MATRIX = np.array([[1, 0.5, 0, -0.3], [0, 1, 0.2, 0], [0.4, 0, 1, 0], [-0.2, 0.1, 0.3, 1]])
COVARIANCE = MATRIX @ MATRIX.T
exp, sigmoid, softmax = pt.exp, pt.sigmoid, lambda x: pt.special.softmax(x, axis=-1)


def spread(s):
    return s[0] * COVARIANCE + pt.diag(s)


def hinge(m, s, size):
    return pt.maximum(m, pm.Normal.dist(0, s, size=size)) + pm.Exponential.dist(1, size=size)


def shared_shift(m, s, size):
    return m + pm.Normal.dist(0, s[0]) + pm.Normal.dist(0, 0.3, size=size)


def copied_noise(m, s, size):
    dose = pt.dscalar()
    response = dose * m + s * pm.Normal.dist(size=size)
    high, low = (clone_replace(response, {dose: pt.constant(x, dtype="float64")}) for x in (2, 1))
    return high - 0.5 * low


def scanned(step, start, given, sequences=None):
    def with_updates(*arguments):
        outputs = step(*arguments)
        return outputs, collect_default_updates(outputs, inputs=arguments)

    return pytensor.scan(with_updates, sequences, start, given, n_steps=SIZE)[0]


def markov_chain(m, s, size):
    def step(state, transitions):
        return [pm.Categorical.dist(transitions[state])]

    return scanned(step, [pt.zeros((), "int64")], [softmax(pt.outer(s, m))])


def epidemic(m, s, size):
    def step(rate, healthy, ill, s):
        new = pm.Binomial.dist(healthy, sigmoid(rate) * ill / 60)
        return [healthy - new, ill + new - pm.Binomial.dist(ill, 0.3 * sigmoid(s[0])), new]

    start = [pt.constant(x, dtype="int64") for x in (40, 20)]
    return scanned(step, [*start, None], [s], sequences=[m])[1]


def two_states(m, s, size):
    def step(state, m, s):
        noise = pm.MvNormal.dist(pt.zeros(2), spread(s)[:2, :2])
        following = MATRIX[:2, :2] @ state + noise + m[:2]
        return [following, following.sum() + s[1] * pm.StudentT.dist(8)]

    return scanned(step, [pt.zeros(2), None], [m, s])[1]


def linked_steps(link):
    def dist(m, s, size):
        def step(before, last, m, s):
            mean = 0.5 * pt.tanh(link(last, m).astype("float64")) - 0.2 * before
            return [pt.specify_shape(pm.Normal.dist(mean, s), SIZE)]

        start = {"initial": pt.specify_shape(pt.stack([m, s]), (2, SIZE)), "taps": [-2, -1]}
        return scanned(step, [start], [m, s])[-1]

    return dist


def solver(x, y):
    """Each has a work array of its own. PyMC's call can be wrong if two nodes share one."""
    work = np.empty(SIZE)

    @wrap_py(itypes=[pt.dvector], otypes=[pt.dvector])
    def into_a_work_array(x):
        return np.sin(x, out=work)

    values = pt.dvector.filter_variable(x.astype("float64"))
    return 2 * pt.specify_shape(into_a_work_array(values), SIZE)


def lazy_branch(x, y):
    is_usual = x[0] < 1e9
    return pytensor.ifelse(is_usual, x.astype("float64"), x + y[9 * is_usual].astype("float64"))


def sparse_product(x, y):
    indices = np.arange(SIZE + 1, dtype="int32")
    matrix = sparse.CSR(y.astype("float64"), indices[-2::-1], indices, np.int32([SIZE, SIZE]))
    return sparse.structured_dot(matrix, x.astype("float64")[:, None])[:, 0]


def guarded(m, s, size):
    is_valid = m[0] > 0.0137
    return pytensor.ifelse(is_valid, pm.MvNormal.dist(m, m[0] * spread(s)), m)


def rounded_shares(m):
    """The last is zero, or off from it by rounding."""
    shares = softmax(m[:3])
    return pt.concatenate([shares, (1 - shares[0] - shares[1] - shares[2])[None]])


def custom(dist, **options):
    return lambda m, s: pm.CustomDist.dist(m, s, dist=dist, **options or {"shape": SIZE})


# Each takes two vectors, and gives one.
LINKS = {
    "sum": lambda x, y: x + y + 0.5,
    "product": lambda x, y: x * y,
    "difference": lambda x, y: y - 2 * x,
    "ratio": lambda x, y: x / (1 + y**2),
    "lookup": lambda x, y: x[INDEX] + y,
    "random lookup": lambda x, y: x[pt.argsort(y + 1e-3 * np.arange(SIZE))],
    "reversal": lambda x, y: x[::-1] * 3,
    "scatter": lambda x, y: y.astype("float64")[INDEX].inc(x),
    "overwrite": lambda x, y: x.astype("float64")[1:3].set(y[:2]),
    "total": lambda x, y: x.sum() + y,
    "mean": lambda x, y: x - x.mean(),
    "reduced product": lambda x, y: pt.tanh(x).prod() + y,
    "maximum": lambda x, y: x.max() - y,
    "running total": lambda x, y: x.cumsum(),
    "weighted running total": lambda x, y: y + (x * y).cumsum() / 2,
    "grid": lambda x, y: (x[:, None] + y).cumsum(axis=1).reshape((2, -1)).T.ravel()[3::4],
    "clip": lambda x, y: pt.clip(x, -0.4137, y),
    "open clip": lambda x, y: pt.clip(x, 0.2137, x),
    "switch": lambda x, y: pt.switch(y > 0.3137, x, -x),
    "join": lambda x, y: pt.concatenate([x[:1], y[1:3], x[-1:]]),
    "stack": lambda x, y: pt.stack([x[0], y.sum(), x[2] + y[1], 1.5]),
    "matrix": lambda x, y: MATRIX @ x,
    "inner product": lambda x, y: (x @ y) * MATRIX[0],
    "solve": lambda x, y: pt.linalg.solve(spread(exp(pt.tanh(y))), x.astype("float64")),
    "cholesky": lambda x, y: pt.linalg.cholesky(spread(exp(pt.tanh(y)))) @ x,
    "log determinant": lambda x, y: x + pm.math.logdet(1e-90 * spread(exp(pt.tanh(y)))) / 800,
    "softplus": lambda x, y: pt.log(1 + exp(900 * pt.tanh(x))) / 900,
    "log-sum-exp": lambda x, y: pt.log(exp(pt.tanh(x) - 800).sum()) + 800 + y,
    "softmax": lambda x, y: softmax(x.astype("float64")),
    "rounding": lambda x, y: pt.floor(3 * pt.tanh(x) + 0.137).astype("int32"),
    "indicators": lambda x, y: (x > 0.137).astype("int8") + (y > 0.137) + (x < -1.137),
    "special": lambda x, y: pt.gammaln(1 + abs(pt.tanh(x))) + pt.erf(y),
    "running count": lambda x, y: (x > 0.137).cumsum() - 1.5,
    "varying length": lambda x, y: x[: 1 + (y > 0.137).sum()].sum() + y,
    "mask": lambda x, y: x[y > 0.137].sum() - y,
    "work array": solver,
    "lazy branch": lazy_branch,
    "sparse matrix": sparse_product,
}

# Each takes a bounded location and a positive scale, both vectors, and gives a vector.
FAMILIES = {
    "normal": lambda m, s: pm.Normal.dist(m, s),
    "standard normal": lambda m, s: pm.Normal.dist(shape=SIZE),
    "half-normal": lambda m, s: pm.HalfNormal.dist(s),
    "student": lambda m, s: pm.StudentT.dist(5, mu=m, sigma=s),
    "half-student": lambda m, s: pm.HalfStudentT.dist(6, s),
    "laplace": lambda m, s: pm.Laplace.dist(m, s),
    "asymmetric laplace": lambda m, s: pm.AsymmetricLaplace.dist(kappa=s, mu=m, b=2),
    "log-normal": lambda m, s: pm.LogNormal.dist(m, s / 3),
    "gamma": lambda m, s: pm.Gamma.dist(exp(m), s),
    "inverse gamma": lambda m, s: pm.InverseGamma.dist(5 + m, s),
    "beta": lambda m, s: pm.Beta.dist(exp(m), s),
    "kumaraswamy": lambda m, s: pm.Kumaraswamy.dist(exp(m), s),
    "uniform": lambda m, s: pm.Uniform.dist(m, m + s),
    "weibull": lambda m, s: pm.Weibull.dist(1 + s, exp(m)),
    "wald": lambda m, s: pm.Wald.dist(exp(m), 2 + s),
    "ex-gaussian": lambda m, s: pm.ExGaussian.dist(m, s, nu=0.7),
    "skew normal": lambda m, s: pm.SkewNormal.dist(alpha=3, mu=m, sigma=s),
    "logit-normal": lambda m, s: pm.LogitNormal.dist(m, s),
    "gumbel": lambda m, s: pm.Gumbel.dist(m, s),
    "von mises": lambda m, s: pm.VonMises.dist(m, s),
    "poisson": lambda m, s: pm.Poisson.dist(3 * exp(m)),
    "negative binomial": lambda m, s: pm.NegativeBinomial.dist(2 * exp(m), 2 * s),
    "binomial": lambda m, s: pm.Binomial.dist(np.array([0, 1, 5, 9]), logit_p=m),
    "beta-binomial": lambda m, s: pm.BetaBinomial.dist(n=7, alpha=exp(m), beta=s),
    "bernoulli": lambda m, s: pm.Bernoulli.dist(logit_p=m),
    "geometric": lambda m, s: pm.Geometric.dist(sigmoid(m)),
    "discrete uniform": lambda m, s: pm.DiscreteUniform.dist(-1, INDEX + 2),
    "discrete weibull": lambda m, s: pm.DiscreteWeibull.dist(sigmoid(m), 1 + s),
    "categorical": lambda m, s: pm.Categorical.dist(logit_p=pt.outer(s, m)),
    "ordinal": lambda m, s: pm.OrderedProbit.dist(m, np.array([-0.5, 0, 1.0]), s),
    "censored": lambda m, s: pm.Censored.dist(pm.Normal.dist(m, s), -0.5, 1),
    "censored from below": lambda m, s: pm.Censored.dist(pm.Logistic.dist(m, s), 0, None),
    "censored count": lambda m, s: pm.Censored.dist(pm.Poisson.dist(3 * s), None, 3),
    "truncated normal": lambda m, s: pm.TruncatedNormal.dist(m, s, lower=0),
    "truncated by its icdf": lambda m, s: pm.Truncated.dist(pm.Exponential.dist(s), 2, 9),
    "truncated by rejection": lambda m, s: pm.Truncated.dist(pm.Poisson.dist(2 + s), 1, 4),
    "zero-inflated": lambda m, s: pm.ZeroInflatedBinomial.dist(sigmoid(m), 6, sigmoid(s)),
    "hurdle": lambda m, s: pm.HurdleGamma.dist(sigmoid(m), alpha=2, beta=s),
    "stacked mixture": lambda m, s: pm.NormalMixture.dist(
        softmax(m[:3]), m[:, None] + np.array([-2, 0, 3]), s[:3]
    ),
    "listed mixture": lambda m, s: pm.Mixture.dist(
        [0.3, 0.7], [pm.Censored.dist(pm.Normal.dist(m, s), 0, None), pm.Gamma.dist(2, s)]
    ),
    "mixture of vectors": lambda m, s: pm.Mixture.dist(
        [0.4, 0.6], [pm.MvNormal.dist(m, spread(s)), pm.MvNormal.dist(m + 3, COVARIANCE)]
    ),
    "multivariate normal": lambda m, s: pm.MvNormal.dist(m, spread(s)),
    "singular normal": lambda m, s: pm.MvNormal.dist(m, pt.outer(s, s) + 1, method="svd"),
    "normal by precision": lambda m, s: pm.MvNormal.dist(m, tau=spread(s)),
    "batch of normals": lambda m, s: (
        pm.MvNormal.dist(m[:2], s[:2, None, None] * COVARIANCE[:2, :2], shape=(3, 2, 2))
        .sum(axis=0)
        .ravel()
    ),
    "multivariate student": lambda m, s: pm.MvStudentT.dist(6, mu=m, scale=spread(s)),
    "matrix normal": lambda m, s: pm.MatrixNormal.dist(
        m.reshape((2, 2)), rowcov=spread(s)[:2, :2], colcov=COVARIANCE[2:, 2:]
    ).ravel(),
    "zero-sum normal": lambda m, s: pm.ZeroSumNormal.dist(s[0], shape=SIZE),
    "dirichlet": lambda m, s: pm.Dirichlet.dist(exp(2 * m)),
    "multinomial": lambda m, s: pm.Multinomial.dist(9, softmax(m)),
    "dirichlet-multinomial": lambda m, s: pm.DirichletMultinomial.dist(9, exp(m)),
    "random walk": lambda m, s: pm.GaussianRandomWalk.dist(
        m[0], s[0], init_dist=pm.Normal.dist(m[1], 0.5), steps=SIZE - 1
    ),
    "autoregression": lambda m, s: pm.AR.dist(
        m[:3] / 2, s[0], init_dist=pm.Normal.dist(m[3]), constant=True, ar_order=2, shape=SIZE
    ),
    "garch": lambda m, s: pm.GARCH11.dist(s[0], 0.3, sigmoid(m[0]) / 2, s[1], shape=SIZE),
    "diffusion": lambda m, s: pm.EulerMaruyama.dist(
        0.3, lambda x, a, b: (a - x, b), (m[0], s[0]), init_dist=pm.Normal.dist(), steps=SIZE - 1
    ),
    "hinge": custom(hinge),
    "shared shift": custom(shared_shift),
    "copied noise": custom(copied_noise),
    "markov chain": custom(markov_chain, signature="(k),(k)->(k)", dtype="int64"),
    "epidemic": custom(epidemic, signature="(k),(k)->(k)", dtype="int64"),
    "two states": custom(two_states, signature="(k),(k)->(k)"),
    "linked steps": None,
    "missing input": lambda m, s: pm.Laplace.dist(m, s * np.array([1, np.nan, 1, 1])),
    "own function": lambda m, s: pm.CustomDist.dist(
        m, s, random=lambda m, s, rng, size: m + s * rng.triangular(-1, 0, 2, size), shape=SIZE
    ),
}
# These work only where PyMC compiles its samplers with numba.
NUMBA_ONLY = {
    "guarded": custom(guarded, signature="(k),(k)->(k)"),
    "rounded multinomial": lambda m, s: pm.Multinomial.dist(9, rounded_shares(m)),
    "rounded binomial": lambda m, s: pm.Binomial.dist(4, 1 - abs(rounded_shares(m)) + 2e-16),
}
UNBALANCED = {"own function"}

LABELLED = {
    "labelled normal": lambda d, name, m, s: d.Normal(name, m, s),
    "labelled gamma": lambda d, name, m, s: d.Gamma(name, alpha=2, beta=s),
    "labelled and censored": lambda d, name, m, s: d.Censored(
        name, d.Normal.dist(m, s), lower=0.0, upper=None, dims=("item",)
    ),
    "labelled zero-sum": lambda d, name, m, s: d.ZeroSumNormal(name, core_dims="item"),
}


class RandomModel:
    """Parameters from a trace, then a few variables with Deterministics between and after them."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.recipe, self.unbalanced, self.may_be_unbalanced = [], [], []
        with pm.Model(coords={"item": range(SIZE)}) as self.model:
            self.vectors = [
                pm.Normal("a", shape=SIZE),
                pm.Normal("b") * pm.Data("x", rng.normal(size=SIZE)),
            ]
            for i in range(rng.integers(1, 4)):
                self._add_variable(f"y{i}")
                for j in range(rng.integers(3)):
                    self._add_deterministic(f"d{i}{j}")
        self.random = [x.name for x in self.model.basic_RVs if x.name not in "ab"]
        self.names = [*self.random, *(x.name for x in self.model.deterministics)]
        self.some = [
            str(x) for x in rng.permutation(self.names)[: rng.integers(len(self.names)) + 1]
        ]

    def trace(self, points, copies):
        """A few distinct draws, each repeated, so that distributions can be compared at each."""
        a, b = self.rng.normal(size=(points, SIZE)), self.rng.normal(size=points)
        a, b = np.tile(a, (copies, 1))[None], np.tile(b, copies)[None]
        return xr.Dataset({"a": (("chain", "draw", "k"), a), "b": (("chain", "draw"), b)})

    def _pick(self, choices):
        self.recipe.append(name := str(self.rng.choice(list(choices))))
        return name

    def _linked(self):
        """Apply a link, mostly to the newest vector."""
        first = -1 if self.rng.random() < 0.7 else self.rng.integers(len(self.vectors))
        x, y = self.vectors[first], self.vectors[self.rng.integers(len(self.vectors))]
        return LINKS[self._pick(LINKS)](x, y)

    def _add_variable(self, name):
        location = self._linked().astype("float64")
        m = pt.specify_shape(pt.clip(location, -1.5, 1.5), SIZE)
        s = pt.specify_shape(exp(pt.tanh(self.vectors[0]) / 2), SIZE)
        if PYMC_6 and self.rng.random() < 0.12:
            import pymc.dims as pmd

            m, s = (pmd.as_xtensor(x, dims=("item",)) for x in (m, s))
            self.vectors.append(LABELLED[self._pick(LABELLED)](pmd, name, m, s).values)
            return
        families = FAMILIES | (NUMBA_ONLY if PYMC_6 else {})
        family = self._pick(families)
        if family == "linked steps":
            steps = linked_steps(LINKS[self._pick(LINKS)])
            variable = custom(steps, signature="(k),(k)->(k)")(m, s)
        else:
            variable = families[family](m, s)
        if not hasattr(variable.owner.op, "ndim_supp"):  # reshaped, and so no distribution
            variable = custom(lambda m, s, size: FAMILIES[family](m, s), signature="(k),(k)->(k)")(
                m, s
            )
        if family in UNBALANCED:
            self.unbalanced.append(name)
        if family == "guarded" or self.recipe[-2:] == ["linked steps", "lazy branch"]:
            self.may_be_unbalanced.append(name)
        variable = self.model.register_rv(variable, name)
        is_missing = family == "missing input"
        self.vectors.append(pt.switch(pt.isnan(variable), 0, variable) if is_missing else variable)

    def _add_deterministic(self, name):
        value = self._linked()
        if self.rng.random() < 0.05:
            self.recipe.append("a count that is returned")
            pm.Deterministic(name, (value > 0.137).cumsum())
        elif self.rng.random() < 0.25:
            self.recipe.append("scalar")
            pm.Deterministic(
                name, (value * INDEX).sum() if self.rng.random() < 0.5 else value.sum()
            )
        else:
            self.vectors.append(pm.Deterministic(name, value.copy()))
