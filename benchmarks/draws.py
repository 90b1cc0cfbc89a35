"""Small systems and options for consistency.py, drawn so that every pair of features soon meets."""

from dataclasses import dataclass
from itertools import combinations, count
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers
from runners import DATA

FOLDERS = {
    "norm-conserving": DATA.resolve() / "pseudo" / "dojo_sr_pbe",
    "relativistic": DATA.resolve() / "pseudo" / "dojo_fr_pbe",
    "ultrasoft": DATA.resolve() / "pseudo" / "sssp_ultrasoft",
}
EXACT_EXCHANGE = ("pbe0", "hse06", "hf")
# The first value of each is the plain one. A new feature gets a row here, and its refusals below.
FEATURES = {
    "lattice": ("molecule", "wire", "slab", "crystal"),
    "symmetry": ("none", "some", "full"),
    "spin": ("paired", "unstated", "stated", "moments"),
    "smearing": (
        "auto",
        "none",
        "fermi-dirac",
        "gaussian",
        "methfessel-paxton",
        "marzari-vanderbilt",
    ),
    "atoms": (
        "gth",
        "auto",
        "all-electron",
        "zora",
        *(k for k, x in FOLDERS.items() if x.is_dir()),
    ),
    "spin_orbit": (False, True),
    "xc": ("lda", "pbe", "r2scan", "vv10", *EXACT_EXCHANGE),
    "hubbard": (False, True),
    "dispersion": (None, "d3bj", "d4", "d3"),
    "field": (False, True),
    "charge": (0, 1),
    "surroundings": (
        "vacuum",
        "solvent",
        "electrolyte",
        "device",
        "point charges",
        "gates",
        "held",
    ),
    "engine": ("native", "fenics"),
    "accuracy": (1e-2, 1e-3),
    "check": (
        "slopes",
        "symmetry",
        "supercell",
        "rotation",
        "2 ranks",
        "4 ranks",
        "restart",
        "tight",
        "curvature",
        "relaxed",
        "response",
        "excite",
        "phonons",
    ),
}
# Two elements and their bond in Å. Their molecules have Σ states, which have no degenerate twins.
IONIC = {("Li", "H"): 1.6, ("Li", "F"): 1.6, ("Na", "Cl"): 2.35}
LIGHT = IONIC | {("Be", "H"): 1.35, ("Mg", "H"): 1.75, ("Al", "H"): 1.65, ("Si", "S"): 1.95}
WITH_D = {("Cu", "H"): 1.5, ("Zn", "H"): 1.6, ("Ni", "Si"): 2.05}
HEAVY = {("Ga", "H"): 1.65, ("Tl", "H"): 1.9}
# The lattices that each takes, and its options.
SURROUNDINGS = {
    "vacuum": (FEATURES["lattice"], {}),
    "solvent": (("molecule", "wire", "slab"), {"solvent": "water"}),
    "electrolyte": (("molecule", "slab"), {"solvent": "acetonitrile", "electrolyte": 0.5}),
    "device": (
        ("molecule",),
        {
            "geometry": Path(__file__).resolve().parents[1] / "demos" / "junction.geo",
            "conductor": {"source": "0.5V", "drain": 0, "gate": "-1V"},
            "dielectric": {"oxide": 4},
        },
    ),
    "point charges": (("molecule",), {"point_charges": [(-0.6, 0, 3, 0), (0.4, 0.5, -3, 1.5)]}),
    "gates": (("slab",), {"gate": {"below": 14, "above": 14}}),
    "held": (("slab",), {"solvent": "water", "electrolyte": 1.0, "electrode_potential": "3.5V"}),
}
_CANDIDATES, _SHEET_CHARGE = 30, 0.05


@dataclass(frozen=True)
class Draw:
    """``options`` are those of `solve_kohn_sham`."""

    features: dict
    atoms: Atoms
    options: dict

    def __str__(self):
        unusual = [
            name if value is True else f"{name}={value}"
            for name, value in self.features.items()
            if value != FEATURES[name][0] or name == "check"
        ]
        return f"{self.atoms.get_chemical_formula()}: {', '.join(unusual)}"


def create_draws(seed):
    """Yield without end. Each is the one of a few that brings the most pairs not yet seen."""
    random, seen = np.random.default_rng(seed), set()
    for _ in count():
        candidates = []
        while len(candidates) < _CANDIDATES:
            features = {name: draw_value(name, random) for name in FEATURES}
            if is_built(features) and (pairs := list_elements(features)):
                candidates.append((features, pairs))
        # By the lattice first, or molecules, which refuse least, would crowd the others out.
        kind = FEATURES["lattice"][random.integers(4)]
        features, pairs = max(
            candidates, key=lambda c: (c[0]["lattice"] == kind, len(list_pairs(c[0]) - seen))
        )
        seen |= list_pairs(features)
        elements = [*pairs][random.integers(len(pairs))]
        atoms = create_atoms(features, elements, pairs[elements], random)
        yield Draw(features, atoms, choose_options(features, atoms))


def draw_value(name, random):
    """The switches that cost most time are mostly off."""
    is_plain = (
        name in ("hubbard", "spin_orbit", "engine", "accuracy", "surroundings")
        and random.random() < 0.6
    )
    return FEATURES[name][0 if is_plain else random.integers(len(FEATURES[name]))]


def list_pairs(features):
    return set(combinations(features.items(), 2))


def is_built(f):
    """Whether fem-ks takes the features together, and whether the check applies to them."""
    is_molecule, is_exact = f["lattice"] == "molecule", f["xc"] in EXACT_EXCHANGE
    is_polarised, is_bare = (
        f["spin"] in ("stated", "moments"),
        f["atoms"] in ("all-electron", "zora"),
    )
    around = f["surroundings"]
    is_electrode = f["lattice"] == "slab" and around in ("electrolyte", "gates", "held")
    refused = (
        f["lattice"] not in SURROUNDINGS[around][0],
        f["field"] and around not in ("vacuum", "point charges"),
        f["check"] == "response" and not is_molecule and around != "vacuum",
        f["check"] == "phonons" and around in ("gates", "held"),
        (is_exact or f["xc"] == "vv10") and not is_molecule,
        f["charge"] and f["lattice"] in ("wire", "slab") and not is_electrode,
        f["field"] and f["lattice"] == "crystal",
        f["atoms"] == "zora" and f["xc"] == "r2scan",
        f["atoms"] == "ultrasoft" and (is_exact or f["xc"] == "r2scan"),
        f["check"] in ("response", "excite")
        and (f["xc"] == "r2scan" or f["atoms"] == "ultrasoft" or f["spin_orbit"]),
        f["check"] in ("response", "excite") and f["smearing"] not in ("auto", "none"),
        f["check"] == "response" and not is_molecule and (f["charge"] or is_polarised),  # metals
        f["check"] == ("phonons" if is_molecule else "excite"),
        f["dispersion"] and f["xc"] in ("lda", "vv10"),
        f["dispersion"] == "d3" and f["xc"] == "r2scan",
        f["spin_orbit"] and (is_exact or is_polarised or f["hubbard"] or f["engine"] == "fenics"),
        f["spin_orbit"] and (is_bare or f["atoms"] in ("ultrasoft", "norm-conserving")),
    )
    is_idle = (
        f["check"] in ("rotation", "response", "excite") and around == "device",  # it stays put
        around == "held" and (f["charge"] or f["smearing"] == "none"),
        f["check"] in ("curvature", "phonons")
        and (is_exact or f["hubbard"] or f["atoms"] == "auto"),  # for time
        f["check"] == "phonons" and f["accuracy"] > 1e-3,  # whose estimates would allow anything
        f["spin_orbit"] and "relativistic" not in FEATURES["atoms"],
        f["check"] in ("supercell", "phonons") and is_molecule,
        f["check"] == "phonons" and f["engine"] == "fenics",  # for time
        f["check"] == "symmetry" and f["lattice"] not in ("slab", "crystal"),
        f["check"] == "symmetry" and f["symmetry"] == "none",
        # Whole electrons in a metal's bands have no ground state to converge to.
        f["smearing"] == "none" and not is_molecule and (f["charge"] or is_polarised),
    )
    return not any(refused + is_idle)


def list_elements(f):
    """The pairs that suit the features, with their bonds."""
    is_molecule, folder = f["lattice"] == "molecule", FOLDERS.get(f["atoms"])
    if f["spin_orbit"] or f["atoms"] == "relativistic":
        pairs = {} if f["hubbard"] else HEAVY
    elif f["hubbard"] or f["atoms"] == "auto":
        pairs = WITH_D
    else:
        pairs = LIGHT

    def suits(pair):
        electrons = sum(atomic_numbers[each] for each in pair) - f["charge"]
        needs_gap = f["smearing"] == "none" or f["check"] == "response"
        must_pair = f["spin_orbit"] or f["spin"] == "paired"
        return not (
            (folder and not all((folder / f"{each}.upf").is_file() for each in pair))
            or (is_molecule and must_pair and electrons % 2 != is_bent(f))
            or (needs_gap and not is_molecule and pair not in IONIC)
            or (is_bent(f) and atomic_numbers[pair[1]] % 2 == 0)
        )

    return {pair: bond for pair, bond in pairs.items() if suits(pair)}


def is_bent(f):
    """Whether it is a molecule with a third atom."""
    return f["lattice"] == "molecule" and f["symmetry"] == "none"


def create_atoms(f, elements, bond, random):
    """With ``some`` symmetry the second atom is off its site along an axis; with none, anywhere."""
    d = bond * random.uniform(1.0, 1.06)
    cell, second, axis = {
        "molecule": (np.zeros((3, 3)), (0, 0, d), (0, 0, 1)),
        "wire": (np.diag([0, 0, 2.2 * d]), (0, 0, 1.1 * d), (0, 0, 1)),
        "slab": (
            2 * d * np.array([(1, 0, 0), (-0.5, 0.75**0.5, 0), (0, 0, 0)]),
            (0, d / 0.75**0.5, 0),
            (0, 0, 1),
        ),
        "crystal": (1.2 * d * (1 - np.eye(3)), 1.2 * d * np.ones(3), np.ones(3) / 3**0.5),
    }[f["lattice"]]
    atoms = Atoms(elements, [(0, 0, 0), second], cell=cell, pbc=cell.any(axis=1))
    if is_bent(f):
        atoms += Atoms(elements[1], [(1.05 * d, 0, -0.5 * d)])
    if f["symmetry"] == "some":
        atoms.positions[1] += 0.1 * np.array(axis)
    elif f["symmetry"] == "none":
        atoms.positions += random.normal(0, 0.05, (len(atoms), 3))
    if f["spin"] == "moments":
        atoms[0].magmom = 2 - count_electrons(f, atoms) % 2
    return atoms


def count_electrons(f, atoms):
    return int(atoms.numbers.sum()) - f["charge"]


def choose_options(f, atoms):
    options = {
        name: f[name] for name in ("xc", "spin_orbit", "dispersion", "charge", "engine", "accuracy")
    }
    options["smearing"] = f["smearing"] + ":0.01" * (f["smearing"] not in ("auto", "none"))
    options["spin"] = {"paired": 0, "stated": 2 - count_electrons(f, atoms) % 2}.get(f["spin"])
    options["pseudo"] = str(FOLDERS.get(f["atoms"], f["atoms"]))
    if f["atoms"] == "zora":
        options |= {"pseudo": "all-electron", "relativity": "zora"}
    if f["spin_orbit"] and f["atoms"] != "relativistic":
        options["pseudo"] = [f["atoms"], str(FOLDERS["relativistic"] / f"{atoms[0].symbol}.upf")]
    if f["hubbard"]:
        options["hubbard"] = f"{atoms[0].symbol}=3eV"
    if f["field"]:
        options["field"] = (0.003, 0, 0) if f["lattice"] == "wire" else (0, 0, 0.003)
    options |= SURROUNDINGS[f["surroundings"]][1]
    if f["lattice"] == "slab" and f["charge"]:
        options["charge"] = _SHEET_CHARGE
    if atoms.pbc.any():
        along = 2 if f["lattice"] == "crystal" else 4
        options |= {"kpoints": np.where(atoms.pbc, along, 1).tolist(), "stress": True}
    return options | {"forces": True, "charges": not atoms.pbc.any()}  # MBIS is slow in salts
