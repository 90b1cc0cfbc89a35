"""What is not built for a lattice, or has no meaning there, is refused by name."""

import pytest
from molecules import create_job
from solids import ROUGH, SILICON, create_polar_slab, create_polar_wire

from fem_ks import ExternalPotential, InputError

SLAB, WIRE = create_polar_slab(), create_polar_wire()


@pytest.mark.parametrize(
    "atoms, options, words",
    [
        (SILICON, {"xc": "pbe0"}, r"exact exchange \(pbe0\).*crystal"),
        (WIRE, {"xc": "hf"}, r"exact exchange \(hf\).*wire"),
        (SLAB, {"charge": 1}, "charged slab"),
        (WIRE, {"charge": -1}, "charged wire"),
        (SILICON, {"spin": 9}, "8 electrons in a cell cannot have spin 9"),
        (SILICON, {"field": (0, 0, 0.01)}, "field along a periodic axis"),
        (SLAB, {"field": (0.01, 0, 0.01)}, "field along a periodic axis.*right angles"),
        (SLAB, {"kpoints": "2,2,2"}, "2 along axis 3, which is not periodic in this slab"),
        ("H2", {"kpoints": "2,1,1"}, "not periodic in this molecule"),
        ("H2", {"stress": True}, "no cell, and so no stress"),
        (SILICON, {"kpoints": "2,2"}, "three whole numbers"),
        (SILICON, {"kpoints": "0,2,2"}, "three whole numbers"),
        (SILICON, {"kpoints": "200,200,200"}, "more than the limit"),
        (SILICON, {"terms": [ExternalPotential("x")]}, "terms of your own"),
    ],
)
def test_refusals(atoms, options, words):
    with pytest.raises(InputError, match=words):
        create_job(atoms, **ROUGH | options)
