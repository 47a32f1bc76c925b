import numpy as np
import pandas as pd

from pymc_stein import summary
from tests.helpers import dataset


def test_a_summary_prints_every_column_within_a_terminal(rng):
    scales = np.geomspace(1e-9, 1e9, 90)
    posterior = dataset(a_rather_long_variable_name=rng.normal(-3, 1, (400, 90)) * scales)
    table = summary(posterior.isel(draw=slice(10)), posterior)
    lines = repr(table).splitlines()
    assert max(map(len, lines)) <= 80
    assert lines[0].split() == ["mean", "sd", "lower", "upper"]
    assert lines[-1] == "[90 rows]"
    assert lines[-2].split()[0].endswith("[89]")
    np.testing.assert_allclose(
        np.array(lines[-2].split()[1:-1], float), table.iloc[-1, :-1], rtol=0.05
    )
    assert 'colspan="2"' in table._repr_html_()


def test_only_the_printing_differs(idata, thinned):
    table = summary(thinned, idata)
    assert list(table.columns[:3]) == ["mean_before", "mean_after", "sd_before"]
    assert type(table.round(2)) is pd.DataFrame
    table["extra"] = 1
    assert "extra" in repr(table)
