from dataclasses import astuple

import numpy as np
import pytest

from fem_ks.core.errors import InputError
from fem_ks.xc.functional import create_functional


def draw_point_values(spins, n=50):
    rng = np.random.default_rng(0)
    density = 10 ** rng.uniform(-3, 2, (spins, n))
    return density, rng.normal(size=(spins, 3, n)) * density[:, None] ** (4 / 3)


@pytest.mark.parametrize(
    ("spelling", "name", "is_gga"),
    [
        (" LDA ", "lda", False),
        ("LDA_X,LDA_C_VWN", "lda", False),
        ("gga_c_pbe, GGA_X_PBE", "pbe", True),
        ("hartree", "hartree", False),
        ("lda_c_pw,XC_LDA_X", "LDA_X,LDA_C_PW", False),
        ("GGA_C_LYP,LDA_X", "LDA_X,GGA_C_LYP", True),
        ("HYB_GGA_XC_PBEH", "pbe0", True),
        ("CAM_B3LYP", "cam-b3lyp", True),
        ("HF", "hf", False),
        ("GGA_C_LYP,hf", "HF,GGA_C_LYP", True),
        ("TPSSh", "HYB_MGGA_XC_TPSSH", True),
        ("scan", "MGGA_X_SCAN,MGGA_C_SCAN", True),
        ("M06-2X", "HYB_MGGA_X_M06_2X,MGGA_C_M06_2X", True),
        ("GGA_C_BMK,HYB_MGGA_X_BMK", "HYB_MGGA_X_BMK,GGA_C_BMK", True),
    ],
)
def test_names_are_canonical(spelling, name, is_gga):
    functional = create_functional(spelling)
    assert (functional.name, functional.is_gga) == (name, is_gga)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("pbee", "unknown"),
        ("", "unknown"),
        ("LDA_X,", "unknown"),
        ("LDA_X,LDA_X", "twice"),
        ("MGGA_X_SCANL,MGGA_C_SCANL", "SCANL needs the Laplacian"),
        ("SCAN-rVV10", "revised VV10"),
        ("wB97MV,vv10", "VV10 twice"),
        ("wB97X-D", "WB97X_D needs a dispersion"),
        ("HYB_GGA_XC_CAMY_B3LYP", "Yukawa"),
        ("hf,HYB_GGA_XC_PBEH", "exact exchange twice"),
        ("LDA_K_TF", "kinetic"),
        ("LDA_X_2D", "three dimensions"),
        ("GGA_X_LB", "no energy"),
        ("GGA_XC_B97_D", "B97_D needs a dispersion"),
        ("B97-D", "B97_D needs a dispersion"),
        ("b97-3c", "B97_3C needs a dispersion"),
        ("GGA_X_S12G,GGA_C_PBE", "S12G needs a dispersion"),
        ("GGA_XC_BEEFVDW", "van der Waals"),
        ("GGA_X_OPTB88_VDW,LDA_C_PW", "van der Waals"),
        ("GGA_X_HJS_PBE,GGA_C_PBE", "other range"),
        ("LDA_X_ERF", "other range"),
        ("GGA_X_PBE,GGA_C_BMK", "exact exchange"),
        ("GGA_C_SCAN_E0", "meta-GGA part"),
        ("LDA_X,LDA_C_EPC17", "protons"),
        ("LDA_X_RAE", "number of electrons"),
    ],
)
def test_unusable_functionals_are_refused(name, cause):
    with pytest.raises(InputError, match=cause):
        create_functional(name)


@pytest.mark.parametrize(
    "name", ["GGA_X_SSB", "GGA_XC_B97_GGA1", "GGA_X_RPW86", "GGA_X_B86", "GGA_C_N12", "GGA_X_B88"]
)
def test_whole_functionals_with_like_names_are_kept(name):
    assert create_functional(name).name == name


def test_pbe_exchange_matches_its_closed_form():
    density, gradient = draw_point_values(1, n=40_000)  # several of the blocks sent to libxc
    k_fermi = np.cbrt(3 * np.pi**2 * density[0])
    s = np.linalg.norm(gradient[0], axis=0) / (2 * k_fermi * density[0])
    enhancement = 1.804 - 0.804 / (1 + 0.2195149727645171 * s**2 / 0.804)
    energy = create_functional("GGA_X_PBE").evaluate(density, gradient)[0]
    np.testing.assert_allclose(energy, -0.75 / np.pi * k_fermi * density[0] * enhancement, 1e-12)


@pytest.mark.parametrize("spins", [1, 2])
@pytest.mark.parametrize("name", ["pbe", "LDA_X,GGA_C_LYP", "r2scan", "tpssh", "cam-b3lyp"])
def test_potentials_are_the_derivatives_of_the_energy(name, spins):
    evaluate = create_functional(name).evaluate
    density, gradient = draw_point_values(spins)
    rng = np.random.default_rng(1)
    tau = np.sum(gradient**2, 1) / (8 * density) + rng.uniform(1, 9, 50) * density ** (5 / 3)
    fields = density, gradient, tau
    steps = [1e-5 * x * rng.normal(size=x.shape) for x in fields]
    above, below = (
        evaluate(*(x + sign * step for x, step in zip(fields, steps, strict=True)))[0]
        for sign in (1, -1)
    )
    slopes = zip(evaluate(*fields)[1:], steps, strict=True)
    expected = sum((v * step).reshape(-1, 50).sum(0) for v, step in slopes if v is not None)
    np.testing.assert_allclose((above - below) / 2 / above, expected / above, atol=1e-12)


@pytest.mark.parametrize(  # as in the papers that define them
    ("name", "kernel"),
    [
        ("hf", (1, 0, 0)),
        ("pbe0", (0.25, 0, 0)),
        ("b3lyp", (0.2, 0, 0)),
        ("hse06", (0.25, -0.25, 0.11)),
        ("cam-b3lyp", (0.19, 0.46, 0.33)),
        ("wb97x", (0.157706, 0.842294, 0.3)),
        ("tpssh", (0.1, 0, 0)),
    ],
)
def test_fractions_and_ranges_of_exact_exchange(name, kernel):
    assert astuple(create_functional(name).exchange) == pytest.approx(kernel)


def test_two_equal_spins_are_the_unpolarised_density():
    evaluate = create_functional("pbe").evaluate
    density, gradient = draw_point_values(1)
    halves = evaluate(np.repeat(density, 2, 0) / 2, np.repeat(gradient, 2, 0) / 2)
    for polarised, whole in zip(halves[:3], evaluate(density, gradient)[:3], strict=True):
        np.testing.assert_allclose(polarised, np.broadcast_to(whole, polarised.shape), 1e-9)


@pytest.mark.parametrize("spins", [1, 2])
def test_vacuum_and_negative_densities_give_zero(spins):
    density = np.tile([0.0, -1e-9, 1e-300], (spins, 1))
    for values in create_functional("pbe").evaluate(density, np.full((spins, 3, 3), 1e-6))[:3]:
        assert not values.any()


def test_hartree_gives_zeros():
    energy, potential, flux, _ = create_functional("hartree").evaluate(np.ones((2, 5)), None)
    assert not energy.any() and not potential.any() and flux is None


def test_a_short_name_stands_for_libxcs():
    assert create_functional("BLYP").name == "GGA_X_B88,GGA_C_LYP"
