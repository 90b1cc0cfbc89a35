"""The output folder and result.json."""

import errno
import json
import os
from pathlib import Path

import numpy as np
import pytest

from fem_ks.core.errors import InputError
from fem_ks.io import results


def test_a_record_is_strict_json_and_reads_back(tmp_path):
    values = {"converged": np.True_, "dipole": np.array([0.1, np.nan]), "n_dofs": np.int32(7)}
    record = results.create_record(values, {"file": Path("Å.xyz"), "box": (1, 2)}, ("doubt",))
    results.write_result(tmp_path, record)

    assert results.read_result(tmp_path) == json.loads(json.dumps(record, allow_nan=False))
    assert record["dipole"] == [0.1, None]
    assert record["input"] == {"file": "Å.xyz", "box": [1, 2]}
    assert (record["warnings"], record["versions"]["numpy"]) == (["doubt"], np.__version__)


def test_a_full_disk_leaves_the_old_file(tmp_path):
    target = tmp_path / "data.txt"
    target.write_text("old")
    with pytest.raises(InputError, match="data.txt: No space"), results.atomic_path(target) as path:
        path.write_text("ne")
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    assert list(tmp_path.iterdir()) == [target]
    assert target.read_text() == "old"


def test_earlier_results_are_kept_and_the_users_files_stay(tmp_path):
    (tmp_path / "water.xyz").touch()
    assert results.keep_earlier_result(tmp_path) is None
    for run in (1, 2):
        results.write_result(tmp_path, results.create_record({"run": run}, {}))
        results.keep_earlier_result(tmp_path)
    assert sorted(os.listdir(tmp_path)) == ["earlier-1", "earlier-2", "water.xyz"]
    assert [results.read_result(tmp_path / f"earlier-{run}")["run"] for run in (1, 2)] == [1, 2]


@pytest.mark.slow
@pytest.mark.parametrize(
    "command",
    ["atom He", "scf H2 --accuracy 1e-2 --cube density,potential,homo,lumo,orbitals"],
)
def test_all_that_a_command_writes_is_moved_aside(run_cli, tmp_path, command):
    assert run_cli(*command.split(), "-o", tmp_path).returncode == 0
    results.keep_earlier_result(tmp_path)
    assert os.listdir(tmp_path) == ["earlier-1"]


@pytest.mark.parametrize(("place", "message"), [("file", "is a file"), ("file/a", "cannot write")])
def test_an_unusable_output_folder_is_refused(tmp_path, place, message):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match=message):
        results.prepare_output(tmp_path / place)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "cannot read"),
        ('{"format_ver', "not valid JSON"),
        ("[]", "not a result"),
        ('{"format_version": 99}', "upgrade"),
    ],
)
def test_an_unusable_result_is_refused(tmp_path, text, message):
    if text:
        (tmp_path / "result.json").write_text(text)
    with pytest.raises(InputError, match=message):
        results.read_result(tmp_path)
