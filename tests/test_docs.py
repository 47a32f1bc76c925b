"""The code in the README and the manual runs as written, from the top."""

import arviz as az
import numpy as np
import pymc as pm
import pytest

from tests.helpers import code_blocks, seeded

MANUAL = ["tutorial", "costly", "predictive", "options", *["arviz"] * (az.__version__ >= "1")]


@pytest.mark.parametrize("pages", [["README.md"], [f"docs/{name}.md" for name in MANUAL]])
def test_code_blocks(pages, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    with seeded(pm, "sample", cores=1):
        for block in (block for page in pages for block in code_blocks(page)):
            exec(block, names)
    if pages == ["README.md"]:
        outcomes = names["predictions"].posterior_predictive["temperature"]
        error = (
            outcomes.mean(["chain", "draw"]).values
            - names["thinned"].posterior["line"].mean(["chain", "draw"]).values
        )
        # Independent noise would give 0.1 in each year, and the README has 0.009 of its square.
        assert np.mean(error**2) < 0.02 * 0.1**2
        assert np.abs(error).max() < 0.04
    if "forest" in names:  # ArviZ draws nothing for a statistic that is NaN
        for plot in (names["forest"], names["densities"]):
            for mark in plot.viz["point_estimate"]["b"].values:
                assert np.isfinite(np.ma.filled(mark.get_offsets(), np.nan)).all()
    kept, full = (names[name].posterior["line"] for name in ("thinned", "idata"))
    assert kept.sizes["draw"] < full.sizes["draw"]
    np.testing.assert_allclose(kept.std(["chain", "draw"]), full.std(["chain", "draw"]), rtol=0.06)
