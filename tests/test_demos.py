"""Every demo runs to its end, past its own assertions; some on two ranks."""

from pathlib import Path

import pytest

FOLDER = Path(__file__).parents[1] / "demos"
DEMOS = sorted(path.stem.removeprefix("demo_") for path in FOLDER.glob("demo_*.py"))
# The kinds that few other tests run on two ranks.
IN_PARALLEL = ["nuclei_2d", "own_mesh", "planar_dot", "poisson", "ufl_terms", "water"]
ARGUMENTS = {"gold_dimer": ["scalar"]}  # its all-electron points take minutes


def test_demos_are_found():
    assert DEMOS


@pytest.mark.slow
@pytest.mark.parametrize("name", DEMOS)
def test_demo(name, run_python, tmp_path):
    ranks = 2 if name in IN_PARALLEL else 1
    run = run_python(
        FOLDER / f"demo_{name}.py", *ARGUMENTS.get(name, []), ranks=ranks, cwd=tmp_path
    )
    assert run.returncode == 0, run.stdout + run.stderr
