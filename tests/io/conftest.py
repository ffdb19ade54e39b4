import anndata as ad
import numpy as np
import pandas as pd
import pytest

from tests.cli.conftest import counts, write_visium, write_xenium  # noqa: F401


@pytest.fixture
def cells():
    """Thirty cells with positions, and names in the order of the alphabet."""
    rng = np.random.default_rng(0)
    obs, var = pd.DataFrame(index=[f"c{n:02}" for n in range(30)]), pd.DataFrame(index=list("ABCDEFGH"))
    return ad.AnnData(
        rng.poisson(3, (30, 8)).astype(np.float32), obs, var, obsm={"spatial": rng.uniform(0, 99, (30, 2))}
    )
