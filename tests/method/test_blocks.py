import numpy as np
import pytest
from scipy import sparse

from nirb_core.method import blocks


@pytest.mark.parametrize("size", [50, 10**6], ids=["in slices", "whole"])
def test_products_with_sparse_functions_equal_the_dense_ones(monkeypatch, size):
    monkeypatch.setattr(blocks, "_BLOCK_VALUES", size)
    rng = np.random.default_rng(0)
    dense = (rng.random((20, 101)) * (rng.random((20, 101)) < 0.3)).astype(np.float32)
    functions, rows, vectors = sparse.csc_array(dense), rng.random((3, 20)), rng.random((101, 4))
    assert blocks.combined(rows, functions) == pytest.approx(rows @ dense, rel=1e-13)
    assert blocks.applied(functions, vectors) == pytest.approx(dense @ vectors, rel=1e-13)
