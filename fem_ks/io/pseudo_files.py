"""Pseudopotentials as UPF version 2, and the plot of their logarithmic derivatives."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from xml.sax.saxutils import escape

import numpy as np

from fem_ks import __version__
from fem_ks.core.arrays import Array
from fem_ks.core.errors import InputError
from fem_ks.core.units import HARTREE_PER_RYDBERG
from fem_ks.io.results import atomic_path
from fem_ks.pseudo.data import ProjectorChannel, Pseudopotential
from fem_ks.pseudo.formats.functionals import spell_for_espresso
from fem_ks.pseudo.free_atom.atom import FreeAtom, solve_free_atom
from fem_ks.pseudo.generator.compare import LogDerivatives
from fem_ks.pseudo.generator.generate import GENERATED
from fem_ks.pseudo.tables import find_reach
from fem_ks.radial.configuration import LETTERS
from fem_ks.radial.screening import require_local
from fem_ks.radial.spline import Spline
from fem_ks.xc.functional import create_functional

# An even grid, as ONCVPSP writes: 0.01 bohr, or half that for tables that are finer. The number of
# points is odd for Simpson's rule, and below the 3500 that older versions of pw.x can hold.
_STEP, _POINTS, _FINE_POINTS = 0.01, 2001, 3001
_COLUMNS = 4

type _Projector = tuple[ProjectorChannel, int]
"""A channel, and a row of its projectors."""


def write_upf(
    path: str | Path,
    pseudo: Pseudopotential,
    info: str = "",
    cutoff: float = 0.0,
    *,
    spin_orbit: bool | None = None,
) -> None:
    """Write a pseudopotential as UPF version 2, whole or not at all. Not collective.

    Args:
        path: The file; one that exists is replaced.
        pseudo: A norm-conserving pseudopotential from any source, whose functional is known.
        info: Text for the file's human readers.
        cutoff: The plane-wave cutoff to suggest, in Ha.
        spin_orbit: Whether to write the projectors of each j, or their average. Default: each j
            for what was generated from a Dirac atom, and the average for a converted file.
    """
    if pseudo.augmentation:
        raise InputError(f"{pseudo.source}: an ultrasoft pseudopotential cannot be written as UPF")
    if pseudo.xc is None:
        raise InputError(f"{pseudo.source}: a UPF file must name its functional, which is unknown")
    functional = create_functional(pseudo.xc)
    require_local(functional, "writing a UPF file", "keep the pseudopotential in its own format")
    if spin_orbit is None:
        spin_orbit = bool(pseudo.j_channels) and pseudo.source == GENERATED
    atom = solve_free_atom(pseudo, functional, pseudo.shells or None, spin_orbit=spin_orbit)
    projectors = _order_projectors(pseudo.j_channels if spin_orbit else pseudo.channels)
    is_fine = pseudo.r[0] == 0 and pseudo.r[1] < 0.99 * _STEP
    r = np.arange(_FINE_POINTS) * _STEP / 2 if is_fine else np.arange(_POINTS) * _STEP
    coulomb = -pseudo.z_valence / np.maximum(r, r[1])
    local = np.where(r > pseudo.r[-1], coulomb, Spline(pseudo.r, pseudo.local)(r))
    orbitals = [atom.basis.evaluate(orbital.coefficients, r) for orbital in atom.orbitals]
    chis = [
        _format_table(
            f"PP_CHI.{i}",
            values,
            index=i,
            label=f"{orbital.n}{LETTERS[orbital.l].upper()}",
            l=orbital.l,
            occupation=orbital.occupation,
            pseudo_energy=orbital.eigenvalue / HARTREE_PER_RYDBERG,
        )
        for i, (orbital, values) in enumerate(zip(atom.orbitals, orbitals, strict=True), start=1)
    ]
    core = pseudo.core_density
    sections = [
        '<UPF version="2.0.1">',
        f"<PP_INFO>\n{escape(info)}\n</PP_INFO>",
        f"<PP_HEADER{_format_attributes(_describe(pseudo, atom, projectors, len(r), cutoff))}/>",
        f'<PP_MESH mesh="{len(r)}">',
        _format_table("PP_R", r),
        _format_table("PP_RAB", np.full_like(r, r[1])),
        "</PP_MESH>",
        *([] if core is None else [_format_table("PP_NLCC", Spline(pseudo.r, core)(r))]),
        _format_table("PP_LOCAL", local / HARTREE_PER_RYDBERG),
        *("<PP_NONLOCAL>", *_format_projectors(projectors, pseudo.r, r), "</PP_NONLOCAL>"),
        *("<PP_PSWFC>", *chis, "</PP_PSWFC>"),
        _format_table("PP_RHOATOM", 4 * np.pi * r**2 * atom.density(r)),
        *(_format_js(projectors, atom) if spin_orbit else []),
        "</UPF>\n",
    ]
    with atomic_path(path) as partial:
        partial.write_text("\n".join(sections), encoding="ascii", errors="xmlcharrefreplace")


def _order_projectors(channels: Sequence[ProjectorChannel]) -> list[_Projector]:
    """By l, with the two j in turn: without lspinorb, pw.x averages neighbours."""
    projectors = [(channel, row) for channel in channels for row in range(len(channel.coupling))]
    return sorted(projectors, key=lambda projector: (projector[0].l, projector[1]))


def _describe(
    pseudo: Pseudopotential,
    atom: FreeAtom,
    projectors: Sequence[_Projector],
    size: int,
    cutoff: float,
) -> dict[str, object]:
    absent = ("is_ultrasoft", "is_paw", "is_coulomb", "has_so", "has_wfc", "has_gipaw")
    spin_orbit = {"relativistic": "full", "has_so": "T"} if atom.orbitals[0].j else {}
    return {
        "generated": f"fem-ks {__version__}",
        "element": pseudo.symbol,
        "pseudo_type": "NC",
        "relativistic": "no" if pseudo.relativity == "none" else "scalar",
        **dict.fromkeys(absent, "F"),
        "core_correction": "F" if pseudo.core_density is None else "T",
        "functional": spell_for_espresso(str(pseudo.xc)) or pseudo.xc,
        "z_valence": pseudo.z_valence,
        "total_psenergy": atom.total_energy / HARTREE_PER_RYDBERG,
        "wfc_cutoff": round(cutoff / HARTREE_PER_RYDBERG, 1),
        "rho_cutoff": round(4 * cutoff / HARTREE_PER_RYDBERG, 1),
        "l_max": max((channel.l for channel, _ in projectors), default=0),
        "l_local": -1,
        "mesh_size": size,
        "number_of_wfc": len(atom.orbitals),
        "number_of_proj": len(projectors),
        **spin_orbit,
    }


def _format_projectors(projectors: Sequence[_Projector], old_r: Array, r: Array) -> list[str]:
    tables = []
    for index, (channel, row) in enumerate(projectors, start=1):
        reach = find_reach(old_r, channel.projectors)
        # pw.x integrates up to this point, which is odd and safely past the end.
        end = min(int(np.searchsorted(r, reach)) + 4 | 1, len(r))
        tables.append(
            _format_table(
                f"PP_BETA.{index}",
                r * Spline(old_r, channel.projectors[row])(r) * (r <= reach),
                index=index,
                angular_momentum=channel.l,
                cutoff_radius_index=end,
                cutoff_radius=round(r[end - 1], 6),
            )
        )
    coupling = np.array(
        [a.coupling[i, k] if a is b else 0.0 for a, i in projectors for b, k in projectors]
    )
    return [*tables, _format_table("PP_DIJ", coupling / HARTREE_PER_RYDBERG)] if tables else []


def _format_js(projectors: Sequence[_Projector], atom: FreeAtom) -> list[str]:
    tags: dict[str, list[dict[str, object]]] = {
        "PP_RELWFC": [{"nn": o.n, "lchi": o.l, "jchi": o.j} for o in atom.orbitals],
        "PP_RELBETA": [{"lll": channel.l, "jjj": channel.j} for channel, _ in projectors],
    }
    lines = [
        f"<{name}.{i}{_format_attributes({'index': i, **attributes})}/>"
        for name, rows in tags.items()
        for i, attributes in enumerate(rows, start=1)
    ]
    return ["<PP_SPIN_ORB>", *lines, "</PP_SPIN_ORB>"]


def _format_attributes(attributes: Mapping[str, object]) -> str:
    quoted = {key: escape(str(value), {'"': "&quot;"}) for key, value in attributes.items()}
    return "".join(f'\n  {key}="{value}"' for key, value in quoted.items())


def _format_table(name: str, values: Array, **attributes: object) -> str:
    heading = {"type": "real", "size": len(values), "columns": _COLUMNS, **attributes}
    words = [f"{value:22.14e}" for value in np.where(np.abs(values) < 1e-90, 0.0, values)]
    rows = ("".join(words[i : i + _COLUMNS]) for i in range(0, len(words), _COLUMNS))
    return "\n".join([f"<{name}{_format_attributes(heading)}>", *rows, f"</{name}>"])


def plot_log_derivatives(path: str | Path, curves: LogDerivatives, title: str) -> None:
    """Draw both atoms' logarithmic derivatives, as angles so that the poles do not hide them."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(3.4 * len(curves.pseudo), 3.8), layout="constrained")
    figure.suptitle(title, parse_math=False)
    for l, axes in enumerate(figure.subplots(1, len(curves.pseudo), sharey=True)):
        for name, values, style in (
            ("all-electron", curves.all_electron[l], "k-"),
            ("pseudo", curves.pseudo[l], "r--"),
        ):
            angles = np.arctan(curves.radius * values)
            angles[1:][np.diff(angles) > 0] = np.nan  # The angle only falls, except at a pole.
            axes.plot(curves.energies, angles, style, label=name)
        axes.set(title=curves.labels[l], xlabel="energy (Ha)")
        axes.grid(alpha=0.3)
    figure.axes[0].set(ylabel=f"arctan(r P′/P) at r = {curves.radius:g} bohr")
    figure.axes[0].legend()
    with atomic_path(path) as partial:
        figure.savefig(partial, dpi=120)
