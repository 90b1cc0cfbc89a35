"""Every demo runs to its end, past its own assertions, serially and on two ranks."""

from pathlib import Path

import pytest

DEMOS = sorted((Path(__file__).parents[1] / "demos").glob("demo_*.py"))


def test_demos_are_found():
    assert DEMOS


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize("demo", DEMOS, ids=lambda path: path.stem)
def test_demo(demo, ranks, run_python, tmp_path):
    run = run_python(demo, ranks=ranks, cwd=tmp_path)
    assert run.returncode == 0, run.stdout + run.stderr
