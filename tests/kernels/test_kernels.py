"""Nothing reaches C that does not fit a kernel's declaration."""

import pickle

import numpy as np
import pytest

from fem_ks.fem.space.cell_matrices import CellMatrices, Layout
from fem_ks.fem.space.radial_table import RadialTable
from fem_ks.kernels import call_kernel

TABLE = RadialTable.spherical(lambda r: np.exp(-r), 9.0)


def add_centred(**changes):
    arguments = {
        "table": TABLE.struct,
        "centre": np.zeros(3),
        "x": np.eye(3, 5),
        "ranges": np.array([[0, 3]]),
        "out": np.zeros((1, 1, 5)),
    } | changes
    call_kernel("add_centred", **arguments)
    return arguments["out"]


def test_fitting_arguments_pass_and_a_struct_survives_pickling():
    values = add_centred(table=pickle.loads(pickle.dumps(TABLE.struct)))
    assert values.ravel() == pytest.approx([np.exp(-1)] * 3 + [0, 0])


@pytest.mark.parametrize(
    "change, message",
    [
        ({"centre": np.zeros(3, np.float32)}, "got float32"),
        ({"centre": np.zeros(3, complex)}, "got complex"),
        ({"centre": [0.0, 0.0, 0.0]}, "list"),
        ({"centre": np.zeros(2)}, r"shape \(2,\)"),
        ({"centre": np.zeros((3, 1))}, "shape"),
        ({"x": np.zeros((5, 3)).T}, "not contiguous"),
        ({"out": np.zeros((1, 1, 4))}, r"\(1, 1, 5\) would fit"),
        ({"out": np.zeros((1, 2, 5))}, r"\(1, 1, 5\) would fit"),
        ({"out": np.zeros((2, 1, 5))}, "1 or 4 components"),
        ({"out": np.frombuffer(bytes(40)).reshape(1, 1, 5)}, "read-only"),
        ({"ranges": np.array([[0, 6]])}, "from 0 to 5"),
        ({"ranges": np.array([[-1, 2]])}, "from 0 to 5"),
        ({"table": Layout(np.arange(2), np.array([2]), 2).struct}, "Table"),
        ({"center": np.zeros(3)}, "no such parameter"),
    ],
)
def test_an_argument_that_does_not_fit_is_stopped(change, message):
    with pytest.raises(TypeError, match=message):
        add_centred(**change)


def test_a_block_must_have_the_layouts_rows():
    with pytest.raises(TypeError, match="from 0 to 1"):
        Layout(np.arange(3), np.array([3]), 2)
    matrices = CellMatrices(Layout(np.arange(2), np.array([2]), 2), np.array([1.0, 2, 2, 3]))
    assert (matrices @ np.ones((2, 1))).ravel().tolist() == [3, 5]
    with pytest.raises(TypeError, match="would fit"):
        matrices @ np.ones((1, 1))
