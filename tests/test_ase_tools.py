"""ASE's own tools, run on the calculator.

"PySCF" is version 2.15 with the same GTH pseudopotentials and functional, on its level-4 grid.
"""

import json

import numpy as np
import pytest
from ase import Atoms
from ase.build import molecule
from ase.dft.bandgap import bandgap
from ase.dft.dos import DOS
from ase.mep import NEB
from ase.optimize import FIRE
from ase.units import Hartree, invcm
from ase.vibrations import Infrared, Vibrations
from mpi4py import MPI

from fem_ks import FemKS, load_ground_state, solve_kohn_sham
from fem_ks.core.parallel import on_root

pytestmark = pytest.mark.mpi
ROUGH = {"accuracy": 1e-2, "xc": "lda", "pseudo": "gth"}


def solve(name, **options):
    atoms = molecule(name, calculator=FemKS(**options))
    atoms.get_potential_energy()
    return atoms.calc


def test_waters_gap_and_the_fermi_level_in_its_middle():
    """PySCF, in uncontracted aug-cc-pVQZ, has the two levels at -7.24 and -0.97 eV."""
    calc = solve("H2O", xc="pbe", accuracy=1e-3, empty_states=1)
    assert bandgap(calc) == (pytest.approx(6.27, abs=0.03), (0, 0, 4), (0, 0, 5))
    assert calc.get_fermi_level() == pytest.approx(calc.get_eigenvalues()[4:].mean())


@pytest.mark.parametrize("name", ["H2O", "NH2"])
def test_without_empty_states_there_is_no_gap_rather_than_a_wrong_one(name):
    with pytest.raises(ValueError, match="Too few bands"):
        bandgap(solve(name, **ROUGH))


def test_a_triplets_gap_and_density_of_states(caplog):
    """The levels are those of a run whose loop converges them all; O₂ has 7 + 5 electrons."""
    calc = solve("O2", empty_states=1, **ROUGH)
    up, down = solve_kohn_sham("O2", empty_states=3, **ROUGH).eigenvalues
    assert calc.get_eigenvalues(spin=1)[:7] == pytest.approx(down[:7] * Hartree, abs=0.02)
    gap = pytest.approx((down[5] - up[6]) * Hartree, abs=0.02)
    assert bandgap(calc) == (gap, (0, 0, 6), (1, 0, 5))
    dos = DOS(calc, width=0.2, npts=2001)
    energies = dos.get_energies()
    for spin, electrons in enumerate([7, 5]):
        below = dos.get_dos(spin)[energies < 0].sum() * (energies[1] - energies[0])
        assert below == pytest.approx(electrons, abs=1e-4)
    assert "no gap" not in caplog.text


def test_a_partly_filled_shell_is_said_to_have_no_gap(caplog):
    """Carbon's three p levels share two electrons, by Fermi and Dirac's formula."""
    calc = solve("C", spin=0, smearing="fermi-dirac:0.01", **ROUGH)
    x = (calc.get_eigenvalues() - calc.get_fermi_level()) / (0.01 * Hartree)
    assert calc.get_occupation_numbers() == pytest.approx(2 / (1 + np.exp(x)), abs=1e-6)
    assert "there is no gap" in caplog.text


def test_the_fermi_level_is_stored_and_a_result_without_it_loads(shared_tmp_path):
    result = solve_kohn_sham("H2", empty_states=1, output=shared_tmp_path, **ROUGH)
    assert result.fermi_level == pytest.approx(result.eigenvalues[0].mean())
    assert load_ground_state(shared_tmp_path).fermi_level == result.fermi_level
    older = {key: value for key, value in result.record.items() if key != "fermi_level"}
    path = shared_tmp_path / "result.json"
    on_root(MPI.COMM_WORLD, lambda: path.write_text(json.dumps(older)))
    assert load_ground_state(shared_tmp_path).fermi_level is None


@pytest.mark.slow
def test_hydrogen_fluorides_stretch_and_its_intensity(shared_tmp_path):
    """PySCF, in uncontracted aug-cc-pVQZ, by differences of energies and dipoles over ±0.01 Å."""
    atoms = Atoms("HF", [[0, 0, 0], [0, 0, 0.935]], calculator=FemKS(pseudo="gth", xc="lda"))
    vibrations = Vibrations(atoms, name=shared_tmp_path / "vibrations")
    infrared = Infrared(atoms, name=shared_tmp_path / "infrared")
    for tool in (vibrations, infrared):
        tool.run()
        MPI.COMM_WORLD.barrier()  # ASE does not wait for rank 0 to write the last file
        assert tool.get_energies()[-1].real / invcm == pytest.approx(3939, abs=20)
    assert np.sort(abs(vibrations.get_energies()))[2] / invcm < 50  # the translations
    assert infrared.intensities[-1] == pytest.approx(2.587, rel=0.02)  # (D/Å)² / amu


@pytest.mark.slow
def test_the_barrier_of_hydrogen_exchange():
    """PySCF, in uncontracted aug-cc-pVTZ: bonds of 0.9375 Å at the saddle, 0.136 eV up."""
    images = [
        Atoms(
            "H3", [[0, 0, z] for z in line], calculator=FemKS(pseudo="gth", xc="pbe", accuracy=1e-3)
        )
        for line in ([0, 0.75, 2.75], [0.35, 1.25, 2.35], [0, 2.0, 2.75])
    ]
    band = NEB(images, climb=True, method="improvedtangent")
    # A climbing image's forces are no gradient, so rounding would decide whether BFGS converges.
    assert FIRE(band, logfile=None).run(fmax=0.003, steps=100)
    first, saddle, _ = (image.get_potential_energy() for image in images)
    assert saddle - first == pytest.approx(0.136, abs=0.01)
    assert np.diff(images[1].positions[:, 2]) == pytest.approx(0.9375, abs=0.015)
