"""The binding energies of three dimers, at the S22 set's geometries.

    python benchmarks accuracy dimers [--xc NAME ...] [--by ACCURACY | pyscf | psi4 ...]

Ours are plain differences, with all electrons. The peers' have the counterpoise correction, with
density fitting: PySCF's PBE0-D4 in aug-cc-pVQZ, and Psi4's in def2-QZVPPD. Each monomer keeps the
shape that it has in the dimer.
"""

import argparse
from itertools import product

from accuracy.molecules import report
from runners import run_psi4

# isort: split
from ase.data import s22

from fem_ks import solve_kohn_sham
from fem_ks.core.units import ANGSTROM_PER_BOHR, KCAL_MOL_PER_HARTREE

NAMES = ["Water_dimer", "Ammonia_dimer", "Methane_dimer"]
PSI4_GRID = "set dft_radial_points 99\nset dft_spherical_points 590"


def solve_pyscf(dimer, members, xc):
    from dftd4.interface import DampingParam, DispersionModel
    from pyscf import dft, gto

    xc = xc.removesuffix("-d4")
    atoms = [("ghost-" * (a.index not in members) + a.symbol, a.position) for a in dimer]
    molecule = gto.M(atom=atoms, basis="aug-cc-pvqz", verbose=0, max_memory=8000)
    method = dft.RKS(molecule, xc=xc).density_fit()
    method.grids.level = 4
    model = DispersionModel(dimer.numbers[members], dimer.positions[members] / ANGSTROM_PER_BOHR)
    return method.kernel() + model.get_dispersion(DampingParam(method=xc), False)["energy"]


def solve_psi4(dimer, members, xc):
    lines = ("@" * (a.index not in members) + f"{a.symbol} {a.x} {a.y} {a.z}" for a in dimer)
    return run_psi4("\n".join(lines), f"{PSI4_GRID}\nE = energy('{xc}/def2-qzvppd')", 1).energy


def solve(dimer, members, xc, method):
    if peer := {"pyscf": solve_pyscf, "psi4": solve_psi4}.get(method):
        return peer(dimer, members, xc)
    return solve_kohn_sham(dimer[members], xc=xc, accuracy=float(method)).total_energy


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--xc", nargs="+", default=["pbe0-d4", "wb97x-d", "wb97m-v"])
    parser.add_argument("--by", nargs="+", default=["1e-4", "1e-5"])
    arguments = parser.parse_args()
    for name, xc, method in product(NAMES, arguments.xc, arguments.by):
        dimer = s22.create_s22_system(name)
        both, half = list(range(len(dimer))), len(dimer) // 2
        whole, *parts = (solve(dimer, x, xc, method) for x in (both, both[:half], both[half:]))
        binding = (whole - sum(parts)) * KCAL_MOL_PER_HARTREE
        report(f"{name:<15}{xc:<9}{method:<7}{binding:+.4f} kcal/mol", flush=True)


if __name__ == "__main__":
    main()
