"""A checked graph raises exactly where NumPy would, and otherwise gives the same."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.replace import vectorize_graph

from pymc_stein.graphs.index_checks import add_index_checks

pytestmark = pytest.mark.usefixtures("without_c")

MASK = np.array([[True, False, False], [False, False, True]])


def in_a_scan(x, i):
    return pytensor.scan(lambda j, x: x[:, j[None]], i, non_sequences=x, return_updates=False)


def in_a_subgraph(x, i):
    leaves = x.type(), i.type()
    return OpFromGraph(list(leaves), [leaves[0][:, leaves[1]]])(x, i)


def in_a_batch(x, i):
    j = pt.lscalar()
    return vectorize_graph(x[1:, j], {j: i})


# An expression of x, shaped (2, 3, 4), and the length of the axis that i is for.
INDEXING = {
    "first axis": (lambda x, i: x[i], 2),
    "after slices": (lambda x, i: x[::-1, 1:3, i], 4),
    "after a new axis": (lambda x, i: x[None, :, i], 3),
    "after an integer": (lambda x, i: x[1, i], 3),
    "after a mask": (lambda x, i: x[MASK, i], 4),
    "increment": (lambda x, i: x[:, i].inc(1.0), 3),
    "in a scan": (in_a_scan, 3),
    "in a subgraph": (in_a_subgraph, 3),
    "in a batch": (in_a_batch, 3),
}


@pytest.mark.parametrize("name", INDEXING)
def test_the_check_fires_at_the_edge(name):
    expression, length = INDEXING[name]
    inputs, x = [pt.tensor3(), pt.lvector()], np.arange(24.0).reshape(2, 3, 4)
    output = expression(*inputs)
    plain, checked = (
        pytensor.function(inputs, y, mode="FAST_COMPILE")
        for y in [output, *add_index_checks([output])]
    )
    np.testing.assert_array_equal(
        checked(x, [-length, length - 1]), plain(x, [-length, length - 1])
    )
    for index in (length, -length - 1):
        with pytest.raises(IndexError, match="An index is out of bounds"):
            checked(x, [0, index])
