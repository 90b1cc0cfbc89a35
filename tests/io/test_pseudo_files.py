"""The UPF writer, read back by our reader, by an XML parser and by pw.x."""

import re
import shutil
import subprocess
from xml.etree import ElementTree

import pseudo_files as files
import pytest

from fem_ks.core.units import EV_PER_HARTREE
from fem_ks.io.pseudo_files import write_upf
from fem_ks.pseudo.formats.read import read_pseudopotential
from fem_ks.pseudo.free_atom.atom import solve_free_atom
from fem_ks.pseudo.generator.generate import generate_pseudopotential
from fem_ks.xc.functional import create_functional

PW_INPUT = """\
&control pseudo_dir='.', disk_io='none' /
&system ibrav=2, celldm(1)=26, nat=1, ntyp=1, assume_isolated='mt'
  {options} /
&electrons /
ATOMIC_SPECIES
X 1.0 X.upf
ATOMIC_POSITIONS bohr
X 0 0 0
K_POINTS {points}
"""


@pytest.mark.parametrize("text", [files.upf_v1(), files.CP2K], ids=["UPF v1", "GTH"])
def test_round_trip(tmp_path, text):
    (tmp_path / "old").write_text(text)
    old = read_pseudopotential(tmp_path / "old")
    info = "a < b & </PP_INFO> in Å"
    write_upf(tmp_path / "new", old, info)
    new = read_pseudopotential(tmp_path / "new")
    files.assert_is_silicon(new, has_core=old.core_density is not None)
    assert (new.xc, new.shells, new.warnings) == (old.xc, old.shells, ())
    assert ElementTree.parse(tmp_path / "new").find("PP_INFO").text.strip() == info


def test_a_converted_file_keeps_each_j_if_asked(tmp_path):
    (tmp_path / "old").write_text(files.psp8(spin_orbit=True))
    old, lda = read_pseudopotential(tmp_path / "old"), create_functional("lda")
    write_upf(tmp_path / "new", old)
    assert read_pseudopotential(tmp_path / "new").j_channels == ()
    write_upf(tmp_path / "new", old, spin_orbit=True)
    new = read_pseudopotential(tmp_path / "new")
    assert new.relativity == "dirac"
    for spin_orbit in (False, True):
        first, second = (solve_free_atom(p, lda, spin_orbit=spin_orbit) for p in (old, new))
        expected = [orbital.eigenvalue for orbital in first.orbitals]
        assert [o.eigenvalue for o in second.orbitals] == pytest.approx(expected, abs=1e-6)


def run_pw_x(folder, pseudo, options, points):
    """The free atom's energy and its levels, in Ha."""
    if not shutil.which("pw.x"):
        pytest.skip("Quantum ESPRESSO is not installed")
    write_upf(folder / "X.upf", pseudo)
    environment = {"PATH": "/usr/bin:/bin", "OMP_NUM_THREADS": "1"}  # None of our own MPI's.
    run = subprocess.run(
        [shutil.which("pw.x")],
        input=PW_INPUT.format(options=options, points=points),
        cwd=folder,
        env=environment,
        capture_output=True,
        text=True,
        timeout=300,
    )
    energy = float(re.search(r"! +total energy += +(\S+)", run.stdout)[1]) / 2
    levels = re.search(r"bands \(ev\):([-\d.\s]+)", run.stdout)[1].split()
    return energy, [float(level) / EV_PER_HARTREE for level in levels]


@pytest.mark.slow
def test_pw_x_finds_our_atom(tmp_path):
    pseudo = generate_pseudopotential("Be", xc="lda", projectors=2).pseudopotential
    energy, _ = run_pw_x(tmp_path, pseudo, "ecutwfc=20", "gamma")
    expected = solve_free_atom(pseudo, create_functional("lda")).total_energy
    assert energy == pytest.approx(expected, abs=2e-4)


@pytest.mark.slow
def test_pw_x_finds_our_splitting(tmp_path):
    soft = {"radii": 3.0, "core_correction": False}  # for a low cutoff
    pseudo = generate_pseudopotential("Xe", xc="lda", relativity="dirac", **soft).pseudopotential
    options = "ecutwfc=20, noncolin=.true., lspinorb=.true."
    energy, levels = run_pw_x(tmp_path, pseudo, options, "tpiba\n1\n0 0 0 1")
    atom = solve_free_atom(pseudo, create_functional("lda"), spin_orbit=True)
    _, lower, upper = atom.orbitals
    assert levels[4] - levels[2] == pytest.approx(upper.eigenvalue - lower.eigenvalue, abs=1e-4)
    assert energy == pytest.approx(atom.total_energy, abs=2e-3)
