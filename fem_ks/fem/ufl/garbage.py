"""Free the PETSc objects that Python has dropped on several ranks.

Destroying one is collective, so petsc4py only sets it aside, with its communicator. Each mesh has
a communicator of its own, which nobody else would ever clear. A long script would then pile up
factorisations until MPI had no communicators left, and MUMPS would fail.
"""

import weakref
from dataclasses import dataclass

from mpi4py import MPI

# isort: split
import ufl
from petsc4py import PETSc


@dataclass(frozen=True, eq=False)
class _Watch:
    domain: weakref.ref[ufl.Mesh]
    anchor: PETSc.Vec  # keeps PETSc's communicator within reach once the mesh has gone


_watches: list[_Watch] = []


def collect_garbage(domain: ufl.Mesh) -> None:
    """Clear up after all meshes on the same ranks as this, and watch this one too. Collective."""
    comm = domain.ufl_cargo().comm
    if comm.size == 1:
        return
    for watch in list(_watches):
        if comm.Compare(watch.anchor.comm.tompi4py()) in (MPI.IDENT, MPI.CONGRUENT):
            has_gone = comm.allreduce(watch.domain() is None, MPI.LAND)
            PETSc.garbage_cleanup(watch.anchor.comm)
            if has_gone:
                watch.anchor.destroy()
                _watches.remove(watch)
    if not any(watch.domain() is domain for watch in _watches):
        _watches.append(_Watch(weakref.ref(domain), PETSc.Vec().create(comm)))
