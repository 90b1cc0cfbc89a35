"""Fields that are sampled a few at a time are those that are sampled together."""

import pyvista

import fem_ks
from fem_ks.io import field_files


def test_batches_leave_the_paraview_file_as_it_is(tmp_path, monkeypatch):
    result = fem_ks.solve_kohn_sham("OH", accuracy=1e-2, max_iterations=1)
    whole = pyvista.read(result.write_paraview(tmp_path / "whole"))["fields"][0]
    monkeypatch.setattr(field_files, "_BATCH_BYTES", 3 * 4 * whole.n_points - 1)
    batched = pyvista.read(result.write_paraview(tmp_path / "batched"))["fields"][0]
    assert batched.array_names == whole.array_names and len(whole.array_names) > 6
    for name in whole.array_names:
        assert abs(batched[name] - whole[name]).max() < 1e-6 < abs(whole[name]).max()
