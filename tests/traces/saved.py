"""The run that the `*_weights_*.nc` and `*_warmup_*.nc` files are 40 draws of."""

import numpy as np

from tests.helpers import dataset, normal_model, write_groups


def source():
    """Return draws that are 0.4 sd off their model, that model, and weights which mend them."""
    rng = np.random.RandomState(0)  # whose stream NumPy never changes
    late, early = (dataset(2, x=rng.normal(0.4, 1, (600, 3))) for _ in range(2))
    idata = write_groups({"posterior": late, "warmup_posterior": early}, like=late)
    return idata, normal_model(3), np.exp(-0.4 * late["x"].sum("x_dim_0"))
