"""What is refused with spin-orbit coupling, and what is warned of."""

import pytest
import ufl
from ase import Atoms
from heavy_atoms import IODIDE, choose_options
from molecules import create_job

from fem_ks import BilinearForm, InputError

MAGNET = Atoms("I", cell=[3, 3, 3], pbc=True, magmoms=[1])
FORM = BilinearForm(lambda u, v: u * v * ufl.dx, name="shift")


@pytest.mark.mpi
@pytest.mark.parametrize(
    "atoms, options, name",
    [
        (IODIDE, {"pseudo": "gth"}, "fully relativistic"),
        (IODIDE, {"xc": "pbe0"}, "exact exchange"),
        (IODIDE, {"hubbard": "I=0.1"}, "--hubbard"),
        (IODIDE, {"spin": "auto"}, "--spin auto"),
        (IODIDE, {"spin": "free"}, "magnetic moment"),
        (IODIDE, {"spin": 2}, "magnetic moment"),
        (IODIDE, {"charge": 1}, "odd number"),
        (MAGNET, {}, "initial moments"),
        (IODIDE, {"engine": "fenics"}, "fenics"),
        (IODIDE, {"eigensolver": "eps"}, "eps"),
        (IODIDE, {"terms": [FORM]}, "UFL"),
    ],
)
def test_what_is_not_built_is_refused_by_name(atoms, options, name):
    with pytest.raises(InputError, match=f"--spin-orbit .*{name}"):
        create_job(atoms, **choose_options("I") | options)


def test_an_ultrasoft_atom_is_refused(data_dir):
    path = data_dir / "pseudo" / "sssp_ultrasoft" / "Li.upf"
    options = choose_options("I")
    with pytest.raises(InputError, match="--spin-orbit .*ultrasoft"):
        create_job(
            Atoms("LiI", IODIDE.positions), **options | {"pseudo": [path, *options["pseudo"]]}
        )


def test_the_warnings_say_which_atoms_lack_the_coupling():
    atoms = Atoms("HIXe", [*IODIDE.positions, (4, 0, 0)])
    (warning,) = create_job(atoms, **choose_options("I")).warnings
    assert warning.startswith("Xe is heavy, but gets no spin-orbit coupling")
    (warning,) = create_job(atoms, **choose_options("I", spin_orbit=False)).warnings
    assert warning.endswith("left out; to keep the coupling, add --spin-orbit")
