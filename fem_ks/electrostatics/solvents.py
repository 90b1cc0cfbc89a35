"""Solvents, with the cavity of Fisicaro et al., J. Chem. Theory Comput. 13, 3829 (2017).

Each atom keeps the solvent out of a sphere with a soft edge. The parameters are those of Environ.
They depend on the elements alone, so they hold with all electrons and with any pseudopotential.
"""

import re
from dataclasses import dataclass
from functools import cache
from math import erfc

import numpy as np
from ase.data import atomic_numbers

from fem_ks.core.arrays import Array
from fem_ks.core.errors import InputError
from fem_ks.core.spelling import suggest
from fem_ks.core.text import is_number, parse_number
from fem_ks.core.units import ANGSTROM_PER_BOHR, JOULE_PER_HARTREE
from fem_ks.fem.space.radial_table import RadialTable

_METRES_PER_BOHR = 1e-10 * ANGSTROM_PER_BOHR
_DYN_PER_CM, _GPA = (
    np.array([1e-3, 1e9 * _METRES_PER_BOHR]) * _METRES_PER_BOHR**2 / JOULE_PER_HARTREE
)
_MOLAR = 6.02214076e26 * _METRES_PER_BOHR**3
_THERMAL = 298.15 * 1.380649e-23 / JOULE_PER_HARTREE
_SOFTNESS, _EDGE = 0.5, 4.5  # bohr; and so many of those beyond a sphere, it leaves out 1e-10
_SCALES = {0: 1.12, 1: 1.10, -1: 0.98}  # of the radii, by the sign of a molecule's charge
_USUAL_OPTICAL, _HIGHEST = 2.0, 1e4  # the first is that of most liquids, to a fifth

# The universal force field's, in Å, from hydrogen on; Rappé et al., JACS 114, 10024 (1992).
_DIAMETERS = """
2.886 2.362 2.451 2.745 4.083 3.851 3.660 3.500 3.364 3.243 2.983 3.021 4.499 4.295 4.147 4.035
3.947 3.868 3.812 3.399 3.295 3.175 3.144 3.023 2.961 2.912 2.872 2.834 3.495 2.763 4.383 4.280
4.230 4.205 4.189 4.141 4.114 3.641 3.345 3.124 3.165 3.052 2.998 2.963 2.929 2.899 3.148 2.848
4.463 4.392 4.420 4.470 4.500 4.404 4.517 3.703 3.522 3.556 3.606 3.575 3.547 3.520 3.493 3.368
3.451 3.428 3.409 3.391 3.374 3.355 3.640 3.141 3.170 3.069 2.954 3.120 2.840 2.754 3.293 2.705
4.347 4.297 4.370 4.709 4.750 4.765 4.900 3.677 3.478 3.396 3.424 3.395 3.424 3.424 3.381 3.326
3.339 3.313 3.299 3.286 3.274 3.248 3.236
"""
_NITROGEN = 3.100  # Bondi's, which the model's authors put in its place
_NONMETALS = "H He B C N O F Ne Si P S Cl Ar Ge As Se Br Kr Sb Te I Xe At Rn"


@dataclass(frozen=True)
class Solvent:
    """Its static and optical permittivities, and the costs of a cavity's area and volume."""

    name: str
    static: float
    optical: float
    tension: float = 0.0
    pressure: float = 0.0

    def find_kappa(self, concentration: float) -> float:
        """Give the inverse Debye length of a 1:1 salt at 25 °C, from its mol/L."""
        return float(np.sqrt(8 * np.pi * concentration * _MOLAR / (self.static * _THERMAL)))


# The static permittivity and the refractive index near 25 °C, as in the Minnesota solvent database.
_LIQUIDS = {
    "methanol": (32.613, 1.3288),
    "ethanol": (24.852, 1.3611),
    "isopropanol": (19.264, 1.3776),
    "octanol": (9.8629, 1.4295),
    "acetonitrile": (35.688, 1.3442),
    "dmso": (46.826, 1.4783),
    "dmf": (37.219, 1.4305),
    "acetone": (20.493, 1.3588),
    "pyridine": (12.978, 1.5095),
    "dichloromethane": (8.93, 1.4242),
    "chloroform": (4.7113, 1.4459),
    "carbon-tetrachloride": (2.2280, 1.4601),
    "thf": (7.4257, 1.4050),
    "ethyl-acetate": (5.9867, 1.3723),
    "diethyl-ether": (4.2400, 1.3526),
    "dioxane": (2.2099, 1.4224),
    "toluene": (2.3741, 1.4961),
    "benzene": (2.2706, 1.5011),
    "cyclohexane": (2.0165, 1.4266),
    "hexane": (1.8819, 1.3749),
}
SOLVENTS = {"water": Solvent("water", 78.3, 1.776, 50 * _DYN_PER_CM, -0.35 * _GPA)} | {
    name: Solvent(name, static, min(index**2, static)) for name, (static, index) in _LIQUIDS.items()
}
_OTHER_NAMES = {
    "h2o": "water",
    "meoh": "methanol",
    "etoh": "ethanol",
    "2propanol": "isopropanol",
    "1octanol": "octanol",
    "mecn": "acetonitrile",
    "ch3cn": "acetonitrile",
    "dimethylsulfoxide": "dmso",
    "dimethylformamide": "dmf",
    "dcm": "dichloromethane",
    "ch2cl2": "dichloromethane",
    "chcl3": "chloroform",
    "ccl4": "carbon-tetrachloride",
    "tetrahydrofuran": "thf",
    "ether": "diethyl-ether",
    "14dioxane": "dioxane",
    "nhexane": "hexane",
} | {name.replace("-", ""): name for name in SOLVENTS}


def find_solvent(text: str) -> Solvent:
    """Give the one of a name, or of a static permittivity and maybe an optical one."""
    if all(is_number(word.strip()) for word in text.split(",")):
        static, *optical = map(parse_number, text.split(","))
        optical = optical or [min(_USUAL_OPTICAL, static)]
        if len(optical) > 1 or not 1 <= optical[0] <= static <= _HIGHEST:
            raise InputError(
                f"--solvent {text}: give a permittivity from 1 to {_HIGHEST:g}, and perhaps after "
                "a comma a lower, optical one"
            )
        return Solvent(f"{static!r},{optical[0]!r}", static, optical[0])
    if name := _OTHER_NAMES.get(re.sub(r"[-_ ,]", "", text.lower())):
        return SOLVENTS[name]
    raise InputError(
        f"unknown solvent {text!r}; give its permittivity, or {suggest(text, SOLVENTS)}"
    )


def choose_radius(symbol: str, charge: float, is_periodic: bool) -> float:
    """Give that of an atom's sphere in bohr, in a system of some net charge.

    The force field's metals are ions, and would let the solvent in between the atoms of a slab.
    There they have at least Alvarez's van der Waals radius.
    """
    number = atomic_numbers[symbol]
    diameter = _NITROGEN if symbol == "N" else float(_DIAMETERS.split()[number - 1])
    radius = _SCALES[0 if is_periodic else int(np.sign(charge))] * diameter / 2
    if is_periodic and symbol not in _NONMETALS.split():
        from ase.data.vdw_alvarez import vdw_radii

        radius = float(np.fmax(radius, vdw_radii[number]))
    return radius / ANGSTROM_PER_BOHR


@cache
def tabulate_sphere(radius: float) -> RadialTable:
    """Give the logarithm of the solvent's share about one atom; all atoms' shares multiply."""

    def evaluate(r: Array) -> Array:
        return np.log([erfc((radius - each) / _SOFTNESS) / 2 for each in r])

    return RadialTable.spherical(evaluate, radius + _EDGE * _SOFTNESS)
