"""A few quick draws of benchmarks/consistency.py, without the reference data's files."""

from pathlib import Path

import pytest

SCRIPT = Path(__file__).parents[1] / "benchmarks" / "consistency.py"


@pytest.mark.slow
def test_a_few_draws_are_consistent(run_python, tmp_path):
    run = run_python(
        SCRIPT, "--only", "6,7,15,18,24", env={"FEM_KS_TEST_DATA": tmp_path}, timeout=900
    )
    assert run.returncode == 0 and "5 ok" in run.stdout, run.stdout + run.stderr
