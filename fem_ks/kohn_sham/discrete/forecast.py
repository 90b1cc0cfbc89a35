"""The size of a Kohn-Sham problem and the memory that it needs, known before the work starts."""

import math
import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from mpi4py import MPI

from fem_ks.core.errors import InputError
from fem_ks.core.parallel import shared_errors, sum_over_ranks
from fem_ks.kohn_sham.discrete.cell_costs import estimate_costs
from fem_ks.kohn_sham.discrete.discretisation import Discretisation
from fem_ks.kohn_sham.discrete.memory import BYTES, Items, add_bytes, count_items
from fem_ks.kohn_sham.discrete.pool_count import (
    FEWEST_DOFS_PER_RANK,
    FEWEST_KPOINTS_PER_POOL,
    count_pools,
)
from fem_ks.kohn_sham.problem.filling import Filler
from fem_ks.kohn_sham.problem.model import Model
from fem_ks.mesh.partition import share_cells
from fem_ks.options.settings import Settings
from fem_ks.runtime.launch import count_cores

_FEWEST_DOFS_PER_ATOM = 200  # at the lowest accuracy
_USUAL_BYTES_PER_CORE = 2e9


@dataclass(frozen=True)
class Size:
    """Counts over all ranks, and the expected peak memory in bytes: of all, and of the largest."""

    cells: int
    degree: int
    n_dofs: int
    points: int
    states: int
    ranks: int
    memory: float
    memory_per_rank: float

    def __str__(self) -> str:
        largest = f"s, at most {self.memory_per_rank / 1e9:.2f} GB on one" if self.ranks > 1 else ""
        return (
            f"{self.cells} cells of degree {self.degree}, {self.n_dofs} unknowns, {self.points} "
            f"quadrature points, {self.states} states; about {self.memory / 1e9:.1f} GB on "
            f"{self.ranks} rank{largest}"
        )


@dataclass(frozen=True)
class Forecast:
    """What a dry run tells: also the bytes of each rank, and a good number of ranks."""

    size: Size
    memory_by_rank: list[float]
    suggested_ranks: int

    def __str__(self) -> str:
        return f"{self.size}\nSuggested: -n {self.suggested_ranks}"


def measure_size(model: Model, settings: Settings, discretisation: Discretisation) -> Size:
    """Measure a problem, and refuse one that cannot fit in memory. Collective."""
    return forecast_size(model, settings, discretisation).size


def forecast_size(
    model: Model, settings: Settings, discretisation: Discretisation, ranks: int | None = None
) -> Forecast:
    """Likewise, and say more. Collective.

    Args:
        ranks: Those of another job, if this one is a single process. If they outnumber the cores,
            that job is taken to be for other machines, and is not refused.
    """
    pools, quadrature = discretisation.pools, discretisation.quadrature
    if ranks:
        memory = add_bytes(plan_items(model, settings, discretisation, ranks))
    else:
        kpoints = max(sum(map(pools.owns, range(len(model.sampling.kpoints)))), 1)
        all_mine = np.zeros_like(quadrature.order)
        memory = add_bytes(count_items(model, settings, discretisation, all_mine, 1, kpoints))
        memory += BYTES["root"] * (pools.world.rank == 0)
    if is_for_here(ranks):
        _require_memory(pools.world, float(memory.sum()), "about")
    by_rank = np.concatenate(pools.world.allgather(memory)).tolist()
    here = [len(quadrature.order), quadrature.size, len(discretisation.unknowns.rows)]
    cells, points, n_dofs = map(int, sum_over_ranks(discretisation.comm, here))
    counts = Filler(model, settings).count_states()
    if 4 * max(counts) > n_dofs * model.states_per_orbital:
        raise InputError(
            f"{max(counts)} states are too many for {n_dofs} unknowns; ask for fewer, or for a "
            "finer mesh or a higher degree"
        )
    totals = (cells, discretisation.space.degree, n_dofs, points, sum(counts))
    size = Size(*totals, len(by_rank), sum(by_rank), max(by_rank))
    return Forecast(size, by_rank, _suggest_ranks(model, settings, size))


def plan_items(
    model: Model, settings: Settings, discretisation: Discretisation, ranks: int
) -> Items:
    """Count what each of some ranks would hold of a discretisation that one process has whole."""
    assert discretisation.pools.world.size == 1
    centroids = discretisation.quadrature.cells.centroids
    pools = count_pools(ranks, model, settings, len(centroids), discretisation.space.degree)
    costs = estimate_costs(model.ions, centroids)
    if not discretisation.generated:
        costs[:] = 1  # as for the graph partitioner
    owners = share_cells(centroids, costs, ranks // pools).astype(np.int64)
    kpoints = math.ceil(len(model.sampling.kpoints) / pools)
    items = count_items(model, settings, discretisation, owners, ranks // pools, kpoints)
    items = {name: np.tile(counts, pools) for name, counts in items.items()}
    return items | {"root": np.eye(1, ranks)[0]}


def is_for_here(ranks: int | None) -> bool:
    """Tell whether a forecast is of a job on this machine."""
    return (ranks or 1) <= count_cores()


def _suggest_ranks(model: Model, settings: Settings, size: Size) -> int:
    """As many as have enough to do; or more, if their memory would be above the usual."""
    pools = max(len(model.sampling.kpoints) // FEWEST_KPOINTS_PER_POOL, 1)
    copies = count_pools(size.ranks, model, settings, size.cells, size.degree)
    data = (size.memory - BYTES["process"] * size.ranks) / copies
    fewest = math.ceil(data / (_USUAL_BYTES_PER_CORE - BYTES["process"]))
    return pools * max(size.n_dofs // FEWEST_DOFS_PER_RANK, fewest)


def refuse_hopeless(comm: MPI.Comm, model: Model) -> None:
    """Refuse, before anything is meshed, a problem that no mesh would let fit. Collective."""
    orbitals = _FEWEST_DOFS_PER_ATOM * len(model.ions) * sum(model.electrons) / 2
    _require_memory(comm, BYTES["coefficient"] * orbitals / comm.size, "at least")


def _require_memory(comm: MPI.Comm, own_bytes: float, qualifier: str) -> None:
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    needed, available = node.allreduce(own_bytes), find_memory()
    node.Free()
    with shared_errors(comm):
        if needed > available:
            raise InputError(
                f"this job needs {qualifier} {needed / 1e9:.1f} GB on one machine, which allows it "
                f"{available / 1e9:.1f} GB; use more machines or memory, or a lower accuracy"
            )


def find_memory() -> float:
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
