from types import SimpleNamespace

import numpy as np
import pytest

from pymc_stein import thin_array


def test_work_that_does_not_fit_is_refused(monkeypatch):
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(available=50 * 2**20))
    with pytest.raises(MemoryError, match="need about 238 MiB, but 50 MiB"):
        thin_array(np.broadcast_to(0.0, (10**5, 100)), None, debias=False)
