"""Every demo runs to its end, past its own assertions; some on two ranks too."""

from itertools import product
from pathlib import Path

import pytest

FOLDER = Path(__file__).parents[1] / "demos"
DEMOS = sorted(path.stem.removeprefix("demo_") for path in FOLDER.glob("demo_*.py"))
# The kinds that few other tests run on two ranks; all of them would take minutes more.
IN_PARALLEL = [
    "nuclei_2d",
    "own_mesh",
    "planar_dot",
    "poisson",
    "ufl_terms",
    "water",
]


ARGUMENTS = {"gold_dimer": ["scalar"]}  # its all-electron points take minutes


def test_demos_are_found():
    assert DEMOS


@pytest.mark.slow
@pytest.mark.parametrize(("name", "ranks"), [*product(DEMOS, [1]), *product(IN_PARALLEL, [2])])
def test_demo(name, ranks, run_python, tmp_path):
    run = run_python(
        FOLDER / f"demo_{name}.py", *ARGUMENTS.get(name, []), ranks=ranks, cwd=tmp_path
    )
    assert run.returncode == 0, run.stdout + run.stderr
