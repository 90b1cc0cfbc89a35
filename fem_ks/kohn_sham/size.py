"""The size of a Kohn-Sham problem and the memory that it needs, known before the work starts."""

import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from mpi4py import MPI

from fem_ks.core.errors import InputError
from fem_ks.core.parallel import shared_errors, sum_over_ranks
from fem_ks.kohn_sham.discretisation import Discretisation
from fem_ks.kohn_sham.filling import Filler
from fem_ks.kohn_sham.model import Model
from fem_ks.kohn_sham.settings import Settings

_LIBRARY_BYTES = 190e6  # Python, DOLFINx and PETSc on one rank, as measured
_BYTES_PER_COEFFICIENT = 90  # of an orbital, with the eigensolver's work space
_SPINOR_FACTOR = 2.5  # a spinor is four real functions, but the work space holds one of each pair
_BORDER_SHARE = 0.2  # of the cells' enriched entries, once added up; as in benzene and C60
_FEWEST_DOFS_PER_ATOM = 200  # at the lowest accuracy


@dataclass(frozen=True)
class Size:
    """Counts over all ranks, and the expected peak memory in bytes."""

    cells: int
    degree: int
    n_dofs: int
    points: int
    states: int
    ranks: int
    memory: float

    def __str__(self) -> str:
        return (
            f"{self.cells} cells of degree {self.degree}, {self.n_dofs} unknowns, {self.points} "
            f"quadrature points, {self.states} states; about {self.memory / 1e9:.1f} GB on "
            f"{self.ranks} rank{'s' * (self.ranks > 1)}"
        )


def measure_size(model: Model, settings: Settings, discretisation: Discretisation) -> Size:
    """Measure a problem, and refuse one that cannot fit in memory. Collective."""
    comm, quadrature, space = discretisation.comm, discretisation.quadrature, discretisation.space
    widths, rows = discretisation.enrichment.layout.widths, discretisation.enrichment.offsets[-1]
    counts = Filler(model, settings).count_states()
    spinor_factor = _SPINOR_FACTOR if model.spin_orbit else 1
    entries = _count_entries(model, settings, discretisation)
    memory = _LIBRARY_BYTES + (
        16 * (widths - space.nodes) @ np.diff(quadrature.start)  # the enrichment's values
        + (16 + 12 * model.spins) * entries  # M, H and the preconditioner
        + 75 * (settings.engine == "fenics") * np.sum(widths**2)  # its factors, as measured
        + 28 * len(widths) * space.nodes**2  # Poisson, multigrid and the error estimate
        + 8 * quadrature.size * (12 + 24 * model.spins * model.components)  # mostly the mixer
        + rows * (_BYTES_PER_COEFFICIENT * max(counts) + 16 * min(counts)) * spinor_factor
        + _measure_bloch(model, discretisation, max(counts) * model.states_per_orbital)
        + _measure_exchange(model, discretisation, sum(counts))
    )
    pools = discretisation.pools
    _require_memory(pools.world, memory, "about")
    counts_here = [len(widths), quadrature.size, len(discretisation.unknowns.rows), memory]
    cells, points, unknowns, memory = sum_over_ranks(comm, counts_here)
    n_dofs, memory = int(unknowns), memory * pools.across.size
    if 4 * max(counts) > n_dofs * model.states_per_orbital:
        raise InputError(
            f"{max(counts)} states are too many for {n_dofs} unknowns; ask for fewer, or for a "
            "finer mesh or a higher degree"
        )
    return Size(
        int(cells), space.degree, n_dofs, int(points), sum(counts), pools.world.size, float(memory)
    )


def _count_entries(model: Model, settings: Settings, discretisation: Discretisation) -> float:
    """Those of one matrix on this rank."""
    widths = discretisation.enrichment.layout.widths
    whole, lagrange = float(np.sum(widths**2)), len(widths) * discretisation.space.nodes**2
    if model.lattice or settings.engine == "fenics":
        return whole
    return lagrange + _BORDER_SHARE * (whole - lagrange)


def _measure_bloch(model: Model, discretisation: Discretisation, bands: int) -> float:
    """The bytes that a lattice adds on this rank: complex states, and the density's sampling."""
    if not model.lattice:
        return 0.0
    widths, space = discretisation.enrichment.layout.widths, discretisation.space
    channels = sum(discretisation.pools.owns(each.point) for each in model.channels)
    is_complex = len(model.sampling.kpoints) > 1
    coefficients = space.size * bands * is_complex * (32 * channels + _BYTES_PER_COEFFICIENT)
    return float(coefficients + 2000 * np.sum(widths - space.nodes) + 12 * np.sum(widths**2))


def _measure_exchange(model: Model, discretisation: Discretisation, states: int) -> float:
    """The bytes that exact exchange adds on this rank."""
    kernel, pairs = model.functional.exchange, discretisation.pair_enrichment
    if not (kernel and pairs):
        return 0.0
    quadrature, rows = discretisation.quadrature, pairs.space.size
    return float(
        16 * (pairs.layout.widths - pairs.space.nodes) @ np.diff(quadrature.start)
        + 130 * rows * pairs.space.halo.total ** (1 / 3)  # the factors, as measured
        + 330 * kernel.omega * rows * len(model.ions)  # the long range's, likewise
        + states * (8 * quadrature.size + _BYTES_PER_COEFFICIENT * discretisation.space.size)
    )


def refuse_hopeless(comm: MPI.Comm, model: Model) -> None:
    """Refuse, before anything is meshed, a problem that no mesh would let fit. Collective."""
    orbitals = _FEWEST_DOFS_PER_ATOM * len(model.ions) * sum(model.electrons) / 2
    _require_memory(comm, _BYTES_PER_COEFFICIENT * orbitals / comm.size, "at least")


def _require_memory(comm: MPI.Comm, own_bytes: float, qualifier: str) -> None:
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    needed, available = node.allreduce(own_bytes), _find_memory()
    node.Free()
    with shared_errors(comm):
        if needed > available:
            raise InputError(
                f"this job needs {qualifier} {needed / 1e9:.1f} GB on one machine, which allows it "
                f"{available / 1e9:.1f} GB; use more machines or memory, or a lower accuracy"
            )


def _find_memory() -> float:
    """The machine's memory, or less if a control group says so, as under Slurm or Docker."""
    limits = [float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))]
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            group = Path(line.split(":", 2)[-1].lstrip("/"))
            for folder in (group, *group.parents):
                for limit in (f"{folder}/memory.max", f"memory/{folder}/memory.limit_in_bytes"):
                    with suppress(OSError, ValueError):
                        limits.append(float(Path("/sys/fs/cgroup", limit).read_text()))
    return min(limits)
