"""The features that do not go together, in one table. Nothing here is collective."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_ks.core.errors import InputError
from fem_ks.crystal.lattice import Lattice
from fem_ks.electrostatics.own_regions import OwnRegions
from fem_ks.options.declaration import spell
from fem_ks.options.settings import OPTIONS, Settings
from fem_ks.pseudo.data import Pseudopotential
from fem_ks.terms.pseudo.spin_orbit import list_spin_orbit_channels
from fem_ks.terms.user.external import Term
from fem_ks.xc.functional import Functional


@dataclass(frozen=True)
class Request:
    """All that a user has asked for.

    Attributes:
        terms: The user's own.
        pseudos: Of each element; None for all electrons.
        is_polarised: Whether the two spins start out different.
        task: The kind of linear response, or ``phonons``, if any is wanted.
        regions: Any conductors and permittivity in DOLFINx's objects.
    """

    settings: Settings
    lattice: Lattice
    functional: Functional
    terms: Sequence[object]
    pseudos: Mapping[str, Pseudopotential | None]
    is_polarised: bool = False
    has_own_mesh: bool = False
    dim: int = 3
    task: str = ""
    regions: OwnRegions | None = None


@dataclass(frozen=True)
class Feature:
    """Its test gives something false, True, or a text that says which one of its kind it is."""

    label: str
    test: Callable[[Request], Any]

    def name(self, request: Request) -> str:
        """Give what a message calls it."""
        found = self.test(request)
        return f"{self.label} ({found})" if isinstance(found, str) else self.label


def _has_field_along(r: Request) -> bool:
    field = np.array(r.settings.field or (0, 0, 0))
    return bool(np.linalg.norm(field - field @ r.lattice.across) > 1e-6 * np.linalg.norm(field))


def _has_counter_charge(r: Request) -> bool:
    return r.lattice.rank == 2 and bool(r.settings.gate or r.settings.electrolyte)


def _declare(name: str) -> Feature:
    return Feature(spell(name), lambda r: getattr(r.settings, name) != getattr(Settings, name))


# Each option is a feature too, which a request has if it differs from the default.
FEATURES = {name: _declare(name) for name in OPTIONS} | {
    "molecule": Feature("a molecule", lambda r: not r.lattice),
    "cell": Feature("a periodic {kind}", lambda r: r.lattice.rank > 0),
    "crystal": Feature("a crystal", lambda r: r.lattice.rank == 3),
    "wire": Feature("a wire", lambda r: r.lattice.rank == 1),
    "no slab": Feature("anything but a slab", lambda r: r.lattice.rank != 2),
    "bare wire or slab": Feature(
        "a wire, or a slab with no gate or electrolyte",
        lambda r: r.lattice.rank in (1, 2) and not _has_counter_charge(r),
    ),
    "no electrode": Feature(
        "anything but a slab with a gate or an electrolyte", lambda r: not _has_counter_charge(r)
    ),
    "no solvent": Feature("no solvent", lambda r: not r.settings.solvent),
    "no geometry": Feature("no --geometry", lambda r: not r.settings.geometry),
    "no surfaces": Feature(
        "no --geometry, --gate or facet tags",
        lambda r: not (r.settings.geometry or r.settings.gate or r.regions),
    ),
    "regions": Feature("a conductor or permittivity on your own mesh", lambda r: bool(r.regions)),
    "permittivity": Feature(
        "a permittivity of your own",
        lambda r: bool(r.regions and r.regions.permittivity is not None),
    ),
    "immersed cell": Feature(
        "a cell with a solvent or a gate",
        lambda r: r.lattice.rank and bool(r.settings.solvent or r.settings.gate),
    ),
    "fraction": Feature("a fractional charge", lambda r: (r.settings.charge or 0) % 1),
    "no atoms": Feature("a system with no atoms", lambda r: not r.pseudos),
    "triangles": Feature("a mesh of triangles", lambda r: r.dim == 2),
    "own mesh": Feature("a mesh of your own", lambda r: r.has_own_mesh),
    "own terms": Feature("a term of your own", lambda r: len(r.terms)),
    "UFL": Feature(
        "a term in UFL",
        lambda r: ", ".join(t.name for t in r.terms if not isinstance(t, Term)),  # type: ignore
    ),
    "exact exchange": Feature(
        "exact exchange", lambda r: r.functional.exchange and r.functional.name
    ),
    "meta-GGA": Feature("a meta-GGA", lambda r: r.functional.is_meta and r.functional.name),
    "VV10": Feature("VV10", lambda r: r.functional.vv10 and r.functional.name),
    "ultrasoft": Feature(
        "an ultrasoft pseudopotential",
        lambda r: ", ".join(symbol for symbol, x in r.pseudos.items() if x and x.augmentation),
    ),
    "no bare atom": Feature("pseudopotentials alone", lambda r: all(r.pseudos.values())),
    "no coupling": Feature(
        "no fully relativistic atom",
        lambda r: not any(map(list_spin_orbit_channels, r.pseudos.values())),
    ),
    "charge": Feature("a charge", lambda r: r.settings.charge),
    "moment": Feature("a magnetic moment", lambda r: r.is_polarised),
    "spin auto": Feature("--spin auto", lambda r: r.settings.spin == "auto"),
    "field along": Feature("a uniform field along a periodic axis", _has_field_along),
    "zora": Feature("--relativity zora", lambda r: r.settings.relativity == "zora"),
    "response": Feature("linear response", lambda r: r.task not in ("", "phonons")),
    "phonons": Feature("phonons", lambda r: r.task == "phonons"),
    "excite": Feature("excite", lambda r: r.task == "excite"),
    "frequency": Feature("response --frequency", lambda r: r.task == "response --frequency"),
    "raman": Feature("--raman", lambda r: r.task == "--raman"),
    "native": Feature("the engine native", lambda r: r.settings.engine == "native"),
    "fenics": Feature("the engine fenics", lambda r: r.settings.engine == "fenics"),
    "eps": Feature("the eigensolver eps", lambda r: r.settings.eigensolver == "eps"),
}

_UNBUILT = "{0} is not built for {1}"
# Two features, and the message, in which {0} and {1} name them. An option's `not_with` adds more.
_REFUSALS = [
    (
        "stress",
        "molecule",
        "a molecule has no cell, and so no stress; leave out --stress or --relax-cell",
    ),
    (
        "exact exchange",
        "cell",
        _UNBUILT + "; take an LDA, a GGA or a meta-GGA, perhaps with --hubbard",
    ),
    ("exact exchange", "no atoms", _UNBUILT),
    ("VV10", "cell", _UNBUILT + "; take a functional with --dispersion d3bj or d4"),
    ("VV10", "no atoms", _UNBUILT),
    ("charges", "no atoms", _UNBUILT),
    ("exact exchange", "ultrasoft", _UNBUILT + "; take a norm-conserving one, or all electrons"),
    ("meta-GGA", "ultrasoft", _UNBUILT + "; take a norm-conserving one, or all electrons"),
    (
        "charge",
        "bare wire or slab",
        "a charged {kind} has an infinite energy, as its field does not fall off; add "
        "counter-ions, or for a slab --gate or --electrolyte, or leave out the charge",
    ),
    ("fraction", "no electrode", "the charge must be a whole number for {1}"),
    ("electrode_potential", "no electrode", _UNBUILT),
    ("electrolyte", "no solvent", "{0} needs a --solvent to be in"),
    ("conductor", "no surfaces", "{0} names a part of a --geometry or a --gate, and there is none"),
    ("dielectric", "no geometry", "{0} names a volume of a --geometry, and there is none"),
    ("gate", "no slab", "{0} is for a slab; draw a molecule's electrodes with --geometry"),
    ("geometry", "cell", _UNBUILT + "; a slab takes --gate"),
    ("regions", "triangles", _UNBUILT),
    ("regions", "field", _UNBUILT + "; apply the field with the conductors"),
    ("response", "immersed cell", _UNBUILT),
    *(
        ("phonons", x, _UNBUILT + "; freq gives those at Γ")
        for x in ("gate", "electrode_potential")
    ),
    (
        "field along",
        "cell",
        "{0} is not built; a wire or a slab takes one at right angles to those",
    ),
    ("own terms", "cell", "terms of your own are not built for {1}"),
    ("own mesh", "cell", _UNBUILT),
    (
        "zora",
        "no bare atom",
        "{0} acts on all-electron atoms, and there are none; a pseudopotential has its own "
        "relativity, so leave it out, or add --pseudo all-electron",
    ),
    (
        "meta-GGA",
        "zora",
        _UNBUILT
        + ", whose τ is infinite at a nucleus; take another functional, or pseudopotentials",
    ),
    (
        "spin_orbit",
        "no coupling",
        "{0} needs a fully relativistic pseudopotential, and no atom here has one; give such a "
        "file with --pseudo, or make one with pseudo generate --relativity dirac",
    ),
    *(
        (name, other, _UNBUILT + "; leave one of them out")
        for name, option in OPTIONS.items()
        for other in option.not_with
    ),
    (
        "spin_orbit",
        "moment",
        _UNBUILT
        + ", which comes from --spin, from the structure's spin or initial moments, or from "
        "a molecule's odd number of electrons; leave out --spin-orbit, or take a system with "
        "paired spins",
    ),
    ("native", "UFL", "the native engine cannot take {1}; use the engine fenics"),
    ("native", "triangles", "the native engine cannot take {1}; use the engine fenics"),
    ("response", "meta-GGA", _UNBUILT + "; take an LDA, a GGA, or a hybrid of one"),
    ("response", "ultrasoft", _UNBUILT + "; take a norm-conserving one, or all electrons"),
    ("response", "spin_orbit", _UNBUILT),
    ("excite", "cell", _UNBUILT + "; for its gap, see bands"),
    ("frequency", "cell", _UNBUILT),
    ("raman", "cell", _UNBUILT),
]


def refuse_unbuilt(request: Request) -> None:
    """Raise InputError, by name, for what has no meaning or is not built."""
    refuse_open_kpoints(request.lattice, request.settings.kpoints)
    for *pair, message in _REFUSALS:
        if all(FEATURES[name].test(request) for name in pair):
            kind = request.lattice.kind
            names = (FEATURES[name].name(request).replace("{kind}", kind) for name in pair)
            raise InputError(message.format(*names, kind=kind))


def tabulate_refusals() -> Iterator[str]:
    """Give the lines of the manual's table."""
    others: dict[str, list[str]] = {}
    for first, second, _ in _REFUSALS:
        label = FEATURES[second].label.replace("periodic {kind}", "periodic cell")
        others.setdefault(FEATURES[first].label, []).append(label)
    yield from ("| This | is refused with |", "| --- | --- |")
    for label, refused in others.items():
        yield re.sub(r"--[\w-]+( zora| auto)?", r"`\g<0>`", f"| {label} | {'; '.join(refused)} |")


def refuse_open_kpoints(lattice: Lattice, counts: Sequence[int] | None) -> None:
    """Raise InputError for a grid with several points along an open axis."""
    for axis, count in enumerate(counts or ()):
        if count > 1 and not lattice.pbc[axis]:
            raise InputError(
                f"--kpoints has {count} along axis {axis + 1}, which is not periodic in this "
                f"{lattice.kind}; give 1 there, or choose the periodic axes with --pbc"
            )
