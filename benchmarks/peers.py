"""Other packages' thinning calls, in float64. Each imports its package only when used."""

import numpy as np
from scipy.spatial.distance import pdist


def median_distance(points):
    return float(np.median(pdist(points[:: max(1, len(points) // 1000)])))


def jax_in_float64():
    import jax

    jax.config.update("jax_enable_x64", True)
    return jax


def kernax(points, scores, logp, laplacian, size, length_scale):
    """Regularized Stein thinning, by the paper's authors."""
    jax = jax_in_float64()
    from kernax import RegularizedSteinThinning

    arrays = map(jax.numpy.asarray, (points, logp, scores, laplacian))
    return np.asarray(RegularizedSteinThinning(*arrays, lengthscale=length_scale)(size))


def stein_thinning(points, scores, size, length_scale=None):
    """With its own defaults, unless a length scale is given."""
    from stein_thinning.thinning import thin

    if length_scale is None:
        return thin(points, scores, size)
    return thin(points, scores, size, standardize=False, preconditioner=str(length_scale**2))


def coreax(points, size, length_scale):
    """For a standard normal. Its regulariser needs a quadratic-time KDE and is left off."""
    jax = jax_in_float64()
    from coreax import Data
    from coreax.kernels import PCIMQKernel, SteinKernel
    from coreax.solvers import SteinThinning

    kernel = SteinKernel(PCIMQKernel(length_scale / np.sqrt(2)), jax.numpy.negative)
    solver = SteinThinning(size, kernel, unique=False, regularise=False)
    return np.asarray(solver.reduce(Data(jax.numpy.asarray(points)))[0].unweighted_indices)


def stein_kernel_thinning(points, scores, size, length_scale):
    """goodpoints' debiased compression with equal weights."""
    jax = jax_in_float64()
    from goodpoints.jax.dtc import skt
    from goodpoints.jax.kernel.precond_stein import PrecondSteinKernel
    from goodpoints.jax.kernel.scalar import imq

    kernel = PrecondSteinKernel(imq, np.eye(points.shape[1]), length_scale**2)
    both = kernel.prepare_input(jax.numpy.asarray(points), jax.numpy.asarray(scores))
    weights, _ = skt(kernel, both, size, seed=0)
    return np.repeat(np.arange(len(points)), np.rint(np.asarray(weights) * size).astype(int))


def kernel_thinning(points, size, length_scale):
    """goodpoints' gradient-free thinning, with a Gaussian kernel.

    It halves repeatedly, so it starts from the most evenly spaced draws that halve to `size`.
    """
    from goodpoints.kt import thin_K
    from scipy.spatial.distance import squareform

    halvings = int(np.log2(len(points) / size))
    rows = np.arange(size << halvings) * len(points) // (size << halvings)
    matrix = np.exp(-squareform(pdist(points[rows], "sqeuclidean")) / length_scale**2)
    return rows[thin_K(matrix, matrix, halvings, seed=0, unique=True)]
