"""The Python entry points of the jobs in which atoms move. All are collective.

Each takes the options of its command as keywords, with _ for -, and ``output``, ``restart``,
``ignore_cell``, ``pbc`` and ``comm`` as `solve_kohn_sham` does.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import ase
from mpi4py import MPI

from fem_ks.core.errors import InputError
from fem_ks.io.claim import claim_output
from fem_ks.io.structures.read import Structure
from fem_ks.jobs.api import load_structure, open_job
from fem_ks.jobs.geometry.frequencies import solve_vibrations
from fem_ks.jobs.geometry.phonons import solve_phonons
from fem_ks.jobs.geometry.reaction import Reaction, react
from fem_ks.jobs.geometry.relaxation import apply_constraints, relax
from fem_ks.jobs.geometry.scan import Scan, scan
from fem_ks.jobs.ground_state import GroundState
from fem_ks.jobs.study import Study
from fem_ks.options.checks import check_flag
from fem_ks.options.geometry import (
    REACTION_OPTIONS,
    Relaxing,
    Vibrating,
    take_motion,
    take_options,
    tighten_for_modes,
)
from fem_ks.options.response import Dispersing
from fem_ks.options.settings import Settings, create_settings
from fem_ks.runtime.abort import guard_solver

type Source = str | Path | ase.Atoms | Structure


@guard_solver()
def relax_structure(structure: Source, **options: Any) -> GroundState:
    """Find the nearest minimum, or with ``transition_state`` a first-order saddle."""
    relaxing, vibrating = take_motion(options)
    if relaxing.scan:
        raise InputError("a scan has a result of its own; call scan_structure")
    with _open_study(options) as study:
        atoms, settings = _read(study, structure, options, relaxing)
        job = study.create_only_job(apply_constraints(atoms, relaxing), settings, relaxing=True)
        return relax(job, relaxing, vibrating)


@guard_solver()
def scan_structure(structure: Source, coordinate: str, **options: Any) -> Scan:
    """Relax at some values of a coordinate, such as ``"1,2,3,4=0:180:7"``."""
    relaxing = take_options(Relaxing, options := options | {"scan": coordinate})
    with _open_study(options) as study:
        return scan(study, *_read(study, structure, options, relaxing), relaxing)


@guard_solver()
def compute_frequencies(structure: Source, **options: Any) -> GroundState:
    """Find the vibrations and the thermochemistry at a given geometry."""
    relaxing = take_options(Relaxing, {"freeze": options.pop("freeze", None), "frequencies": True})
    vibrating = take_options(Vibrating, options)
    with _open_study(options) as study:
        atoms, settings = _read(study, structure, options, relaxing)
        return solve_vibrations(
            study.create_only_job(apply_constraints(atoms, relaxing), settings), vibrating
        )


@guard_solver()
def compute_phonons(structure: Source, **options: Any) -> GroundState:
    """Find the phonons of a crystal, a slab or a wire."""
    own = take_options(Dispersing, options)
    isotopes = take_options(Vibrating, {"isotope": options.pop("isotope", None)}).isotope
    with open_job(structure, tighten_for_modes(options, True) | {"forces": True}) as job:
        return solve_phonons(job, own, isotopes)


@guard_solver()
def compute_reaction(equation: str, *, relax: bool = False, **options: Any) -> Reaction:
    """Find the energy of a reaction such as ``"CH4 + 2 O2 -> CO2 + 2 H2O"``."""
    if not isinstance(equation, str):
        raise InputError(f"the equation must be a text, not {equation!r}")
    own = {name: options.pop(name, None) for name in REACTION_OPTIONS}
    own |= {each.name: options.pop(each.name, None) for each in fields(Vibrating)}
    relaxing, vibrating = take_motion(own)
    with _open_study(options) as study:
        return react(
            study,
            equation,
            create_settings(**tighten_for_modes(options, relaxing.frequencies)),
            check_flag("relax", relax),
            relaxing,
            vibrating,
        )


@contextmanager
def _open_study(options: dict[str, Any]) -> Iterator[Study]:
    comm, output = options.pop("comm", None) or MPI.COMM_WORLD, options.pop("output", None)
    study = Study(comm, None if output is None else Path(output), options.pop("restart", False))
    with claim_output(comm, output):
        yield study


def _read(
    study: Study, source: Source, options: dict[str, Any], relaxing: Relaxing
) -> tuple[Structure, Settings]:
    axes = options.pop("ignore_cell", False), options.pop("pbc", None)
    settings = create_settings(**tighten_for_modes(options, relaxing.frequencies))
    settings = replace(settings, forces=True, stress=settings.stress or relaxing.relax_cell)
    return load_structure(study.comm, source, *axes), settings
