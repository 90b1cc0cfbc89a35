"""Products in panels are NumPy's with the same matrix, written out."""

import numpy as np
import pytest

from fem_ks.fem.enriched.panels import PanelColumns, Panels, Strips


@pytest.mark.parametrize("real, tolerance", [(np.float32, 1e-4), (np.float64, 1e-12)])
@pytest.mark.parametrize("columns", [1, 7, 16, 29, 50])
def test_products_are_those_of_the_dense_matrix(real, tolerance, columns):
    generator, widths = np.random.default_rng(0), np.array([1, 4, 0, 3, 9, 1])
    x = generator.uniform(size=(3, 400)) * [[9], [1], [1]]
    strips = Strips(x, widths)
    places = np.r_[x[0], (1.5 * np.arange(6)).repeat(widths)]
    is_reached = abs(places[:, None] - 1.5 * np.arange(6)) < 1.2
    dense = generator.normal(size=(len(places), widths.sum())) * is_reached.repeat(widths, axis=1)
    rows, groups = np.nonzero(is_reached)
    panels = Panels(strips, widths, strips.panel[rows], groups)
    matrix = PanelColumns(panels, np.zeros(panels.stored))
    for group, part in enumerate(np.hsplit(dense, np.cumsum(widths)[:-1])):
        matrix.values[panels.locate(rows[groups == group], group)] = part[is_reached[:, group]]
    assert panels.stored < dense.size / 2 and panels.colours.max() < 4

    block = generator.normal(size=(len(dense), columns)).astype(real)
    expected = block + dense @ block[400:]
    expected[400:] += dense.T @ block
    together, apart = block.copy(), block.copy()
    matrix.add_as_border(block, together)
    matrix.expand(block[400:], apart)
    matrix.project(block, apart[400:])
    assert np.allclose([together, apart], expected, rtol=0, atol=tolerance)
