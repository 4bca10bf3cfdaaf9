"""Products by blocks, against whole ones."""

import numpy as np
import pytest

from pysal_semvb.linalg._products import symmetric_product, times_upper, weighted_gram
from pysal_semvb.linalg._threads import own_threads


@pytest.mark.parametrize("rows", [0, 1, 50])
@pytest.mark.parametrize("columns", [0, 1, 7, 81, 250])
def test_products_by_blocks_are_the_whole_ones_on_any_number_of_threads(rows, columns):
    rng, found = np.random.default_rng(0), []
    x, weights = rng.normal(size=(rows, columns)), rng.random(rows)
    full = rng.normal(size=(columns, columns))
    rights = [full, np.triu(full), np.tril(full), 0 * full, full[:, -1:]]
    for threads in (1, 2):
        with own_threads(threads):
            grams = [weighted_gram(x, weights), symmetric_product(x, weights[:, None] * x)]
            found.append(grams + [times_upper(x, right) for right in rights])
    np.testing.assert_equal(*found)
    expected = 2 * [x.T @ np.diag(weights) @ x] + [x @ right for right in rights]
    for own, whole in zip(found[0], expected, strict=True):
        np.testing.assert_allclose(own, whole, atol=1e-11, strict=True)
