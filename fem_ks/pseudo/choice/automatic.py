"""``--pseudo auto``: what keeps each element's bonds within 3 kcal/mol of the functional's own.

It depends on the element and the functional alone, so the energies of any two structures subtract.
benchmarks/accuracy/gth_bonds.py has the measurements.
"""

from ase.data import atomic_numbers

from fem_ks.pseudo.choice.built_in import load_fitting_gth
from fem_ks.pseudo.data import Pseudopotential
from fem_ks.pseudo.transforms.model_core import mend_polarisation
from fem_ks.xc.functional import Functional

AUTO = "auto"
# Up to here, a GTH potential errs by up to 17 kcal/mol for a bond, and saves little time.
_LAST_LIGHT = atomic_numbers["Ar"]
# No table at hand is good enough for these, whatever its valence.
_WITH_ZORA = ("As", "Sn", "Sb", "Te", "I", "Pb", "Bi", "Po", "At")
_VALENCES = {"Au": 19}


def choose_automatically(symbol: str, functional: Functional) -> Pseudopotential | None:
    """Give an element's pseudopotential, or None for all its electrons."""
    if atomic_numbers[symbol] <= _LAST_LIGHT or takes_zora(symbol, functional):
        return None
    pseudo = load_fitting_gth(symbol, functional.name, _VALENCES.get(symbol))
    return mend_polarisation(pseudo, functional)


def takes_zora(symbol: str, functional: Functional) -> bool:
    """Whether an element has all its electrons, and with them the relativity that a table has."""
    return symbol in _WITH_ZORA and not functional.is_meta  # which ZORA is not built for
