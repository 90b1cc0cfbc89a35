"""The Troullier-Martins generator, judged by the all-electron atom."""

import json

import numpy as np
import pytest
from scipy.integrate import quad

from fem_ks.core.errors import InputError
from fem_ks.pseudo.formats.read import read_pseudopotential
from fem_ks.pseudo.free_atom.atom import solve_free_atom
from fem_ks.pseudo.generator.check import check_pseudopotential
from fem_ks.pseudo.generator.generate import generate_pseudopotential
from fem_ks.pseudo.generator.troullier_martins import pseudise
from fem_ks.radial.atom import solve_atom
from fem_ks.radial.orbitals import solve_radial
from fem_ks.xc.functional import create_functional


@pytest.mark.parametrize(
    ("orbital", "l", "radius"),
    [(lambda r: r * (2 - r) * np.exp(-r / 2), 0, 4.5), (lambda r: r**2 * np.exp(-r / 2), 1, 3.0)],
    ids=["2s", "2p"],
)
def test_smooth_orbitals_of_hydrogen(orbital, l, radius):
    smooth = pseudise(orbital, lambda r: -1 / r, l, -1 / 8, radius)
    norms = [quad(lambda r, f=f: f(np.array(r)) ** 2, 0, radius)[0] for f in (smooth, orbital)]
    assert norms[0] == pytest.approx(norms[1], rel=1e-8)
    # The potential joins with two continuous derivatives, and starts with none.
    for r, power in ((radius - np.array([0.01, 0.02]), 3), (np.array([0.05, 0.1]), 4)):
        start = -1 / r if power == 3 else smooth.potential(np.array([1e-6]))
        near, far = smooth.potential(r) - start
        assert np.log2(far / near) == pytest.approx(power, abs=0.2)
    (lowest,) = solve_radial(smooth.potential, [(l + 1, l)], accuracy=1e-7)
    assert lowest.eigenvalue == pytest.approx(-1 / 8, abs=1e-6)


@pytest.mark.parametrize(
    ("symbol", "options", "z_valence", "tolerance"),
    [
        ("H", {}, 1, 1e-5),
        ("C", {"xc": "lda", "relativity": "none", "core_correction": True}, 4, 2e-6),
        ("Si", {"configuration": "[Ne] 3s2 3p1 3d0", "radii": 1.8, "local": "p"}, 4, 1e-5),
        ("K", {"xc": "lda"}, 1, 1e-5),
        ("Cu", {}, 11, 1e-5),
        ("Ga", {"valence": "3d 4s 4p", "relativity": "none"}, 13, 1e-5),
    ],
)
def test_the_pseudo_atom_is_the_true_one(symbol, options, z_valence, tolerance):
    made = generate_pseudopotential(symbol, **options)
    report = check_pseudopotential(made.pseudopotential)
    assert made.pseudopotential.z_valence == z_valence
    assert report.passed
    assert report.warnings == ()
    assert max(abs(row.error) for row in report.eigenvalues) < tolerance
    assert max(abs(row.error) for row in report.excitations) < 3e-3


def test_semicore_shells():
    # Only 2s and 2p are pseudised. The approximate 3s shifts them too, through its screening.
    made = generate_pseudopotential("Na", xc="lda", valence="2s 2p 3s", radii=1.2)
    report = check_pseudopotential(made.pseudopotential, configurations=[])
    errors = {row.label: abs(row.error) for row in report.eigenvalues}
    assert (made.pseudopotential.z_valence, report.passed) == (9, True)
    assert max(errors["2s"], errors["2p"]) < errors["3s"] < 2e-3


def test_the_settings_make_it_again():
    made = generate_pseudopotential("Li", xc="lda")
    again = generate_pseudopotential(**made.settings)
    np.testing.assert_allclose(again.pseudopotential.local, made.pseudopotential.local, atol=1e-9)


def test_a_core_correction_improves_sodium():
    errors = []
    for wanted in (False, True):
        made = generate_pseudopotential("Na", xc="lda", core_correction=wanted)
        errors.append(abs(check_pseudopotential(made.pseudopotential).excitations[0].error))
    assert errors[1] < errors[0] / 10


def test_a_local_d_channel_gives_copper_a_ghost():
    # The classic case: Gonze, Stumpf and Scheffler, Phys. Rev. B 44, 8503 (1991).
    pseudo = generate_pseudopotential("Cu", xc="lda", local="d", projectors=1).pseudopotential
    assert "ghost" in pseudo.warnings[0]
    report = check_pseudopotential(pseudo)
    assert not report.passed
    assert report.ghosts[0].l == 0
    assert report.ghosts[0].energy < report.eigenvalues[1].all_electron - 1


@pytest.mark.parametrize(
    ("symbol", "options", "cause"),
    [
        ("Qq", {}, "not an element"),
        ("C", {"relativity": "zora"}, "none, scalar or dirac"),
        ("C", {"configuration": "[He] 2s2 2p7"}, "impossible"),
        ("C", {"configuration": "[He] 2s2 2p2/0"}, "spin"),
        ("C", {"valence": "2s 3d"}, "'3d' is not in the configuration"),
        ("C", {"valence": "1s 2p"}, "2s must be there too"),
        ("Li", {"configuration": "1s2 3s1"}, "skips a shell"),
        ("Li", {"configuration": "1s2 2s0"}, "no electrons"),
        ("Li", {"radii": 0.5}, "s channel.*outside the orbital's node"),
        ("H", {"radii": {"s": float("nan")}}, "out of range"),
        ("H", {"radii": {"x": 1.0}}, "not a channel"),
        ("H", {"projectors": 0}, "1 to 6"),
        ("H", {"core_correction": True}, "no core electrons"),
        ("Li", {"core_radius": 9.0}, "out of range"),
    ],
)
def test_refusals(symbol, options, cause):
    with pytest.raises(InputError, match=cause):
        generate_pseudopotential(symbol, xc="lda", **options)


def test_lead_has_the_dirac_atoms_splitting(run_cli, tmp_path):
    done = run_cli("pseudo", "generate", "Pb", "--relativity", "dirac", "--json", cwd=tmp_path)
    result = json.loads(done.stdout)
    assert (done.returncode, result["passed"], result["warnings"]) == (0, True, [])
    each_j = result["spin_orbit"]
    assert [row["label"] for row in each_j["eigenvalues"]] == ["6s1/2", "6p1/2", "6p3/2"]
    assert max(abs(row["error"]) for row in each_j["eigenvalues"]) < 1e-4
    assert max(abs(row["error"]) for row in each_j["excitations"]) < 3e-3

    lead = read_pseudopotential(tmp_path / "Pb.upf")
    atoms = (
        solve_free_atom(lead, create_functional("pbe"), spin_orbit=True),
        solve_atom("Pb", xc="pbe", relativity="dirac"),
    )
    ours, true = (atom.orbitals[-1].eigenvalue - atom.orbitals[-2].eigenvalue for atom in atoms)
    assert ours == pytest.approx(true, rel=0.02)
    assert each_j["splittings"][0]["pseudo"] == pytest.approx(ours, abs=1e-6)


def test_a_local_channel_keeps_its_splitting():
    made = generate_pseudopotential("Ge", xc="lda", relativity="dirac", local="p")
    assert (made.settings["valence"], made.pseudopotential.z_valence) == ("4s 4p", 4)
    atom = solve_free_atom(made.pseudopotential, create_functional("lda"), spin_orbit=True)
    true = solve_atom("Ge", relativity="dirac", relativistic_exchange=False)
    expected = [orbital.eigenvalue for orbital in true.orbitals[-3:]]
    assert [orbital.eigenvalue for orbital in atom.orbitals] == pytest.approx(expected, abs=2e-5)
