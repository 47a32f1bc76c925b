"""Stein thinning under the second-order operator g -> (p g)'' / p, a negative result."""

import numpy as np

from benchmarks.models import two_modes
from benchmarks.paper.common import METHODS, derivatives, panels, scatter, thin
from benchmarks.paper.exact import COUNT, SIZE
from benchmarks.peers import median_distance
from benchmarks.reporting import save


def kernel(first, second, length_scale):
    """Evaluate the Stein kernel between broadcast (points, scores, Hessian diagonals).

    Along one coordinate the operator is a + b D + D^2, with a = p''/p and b = 2 p'/p. On the
    second argument of a stationary kernel, D changes sign.
    """
    (x, a, b), (y, c, e) = (
        (z / length_scale, (h + s**2) * length_scale**2, 2 * s * length_scale)
        for z, s, h in (first, second)
    )
    u = x - y
    k = (1 + (u**2).sum(axis=-1, keepdims=True)) ** -0.5
    terms = (
        a * c * k
        + (b * c - a * e) * (-u * k**3)
        + (a + c - b * e) * (3 * u**2 * k**5 - k**3)
        + (b - e) * (9 * u * k**5 - 15 * u**3 * k**7)
        + (9 * k**5 - 90 * u**2 * k**7 + 105 * u**4 * k**9)
    )
    return terms.sum(axis=-1) / length_scale**4


def greedy(points, model):
    draws, scale = np.array([points, *derivatives(model, points)]), median_distance(points)
    values, chosen = kernel(draws, draws, scale), []
    for _ in range(SIZE):
        chosen.append(values.argmin())
        values += 2 * kernel(draws[:, chosen[-1]], draws, scale)
    return points[chosen]


def laplacian_operator(effort, figures):
    (figure, (axes,)), rows = panels(1, 2), []
    for ax, offset, paper in zip(
        axes, (2, 5), ("no pathology", "all at spurious minima"), strict=True
    ):
        mixture = two_modes(offset, 0.5)
        model, points = mixture.model(), mixture.sample(np.random.default_rng(0), COUNT)
        kept = greedy(points, model)
        scatter(ax, points, kept, f"Laplacian operator, mu = {offset}")
        subsets = [points, kept, *(thin(points, model, SIZE, method) for method in METHODS)]
        offsets = [np.hypot(abs(x[:, 0]) - offset, x[:, 1]) for x in subsets]
        for what, values in [
            ("share within 0.5 of the saddle line", [np.mean(abs(x[:, 0]) < 0.5) for x in subsets]),
            ("mean distance to the nearer mode", [distances.mean() for distances in offsets]),
            ("sd of that distance", [distances.std() for distances in offsets]),
        ]:
            rows.append([offset, paper, what, *(f"{value:.2f}" for value in values)])
    header = ["mu", "paper", "", "input", "Laplacian operator", *METHODS]
    save("paper_operator", header, rows, figures.write)
    return (figures.add(figure, "operator", "The Laplacian Stein operator"),)
