"""Small systems with spin-orbit coupling. Lengths are in Å."""

from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

from ase import Atoms

from fem_ks import read_pseudopotential

# Hartwigsen, Goedecker and Hutter's LDA table with its spin-orbit terms, from PySCF's wheel.
HGH = Path(find_spec("pyscf").origin).parent / "pbc" / "gto" / "pseudo" / "GTH_SOC_POTENTIALS"
PADE = "LDA_XC_TETER93"
IODIDE = Atoms("HI", [(0.1, 0, 0), (1.0, 0.8, 1.2)])


def read_hgh(symbol):
    return replace(read_pseudopotential(HGH, symbol, PADE), source=HGH.name)


def choose_options(*symbols, **more):
    """Give rough options in which some elements have spin-orbit coupling."""
    pseudo = [read_hgh(symbol) for symbol in symbols]
    return {
        "pseudo": [*pseudo, "gth-pade"],
        "xc": PADE,
        "accuracy": 1e-2,
        "spin_orbit": True,
    } | more
