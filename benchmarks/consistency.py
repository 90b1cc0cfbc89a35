"""Hunt for wrong numbers where features meet, by checks that need no reference.

    python benchmarks/consistency.py [--seed N] [--draws N] [--only I,J,...] [--part I/N]
        [--checks NAME,...] [--surrounded]

Each draw is a small system with random options, from draws.py, and one check. The exit status is 1
if any fails, or if over 3% do not converge.
Pseudopotential files join in if the reference data is there.
"""

import argparse
import logging
import pickle
import subprocess
import sys
import tempfile
import time
import traceback
from collections import Counter
from functools import partial
from itertools import islice
from pathlib import Path

from runners import ENVIRONMENT  # before MPI is loaded, whose variables would mislead mpirun

# isort: split
import numpy as np
from draws import create_draws
from mpi4py import MPI
from scipy.spatial.transform import Rotation

from fem_ks import (
    compute_bands,
    compute_excitations,
    compute_phonons,
    compute_response,
    relax_structure,
    solve_kohn_sham,
)
from fem_ks.jobs.api import load_structure
from fem_ks.jobs.geometry.hessian import Unfinished, compute_hessian
from fem_ks.jobs.job import Job
from fem_ks.options.settings import create_settings
from fem_ks.runtime.launch import choose_waiting, find_mpirun

STEP, LEVER = 0.004, 4.0  # bohr; a strain is the atoms' step over the second
SLOPES = {1e-2: 3e-4, 1e-3: 1e-4}  # Ha/bohr, by the accuracy; what the loop may leave open
# What may differ, over the accuracy: the energy per atom, a force, the virial per atom, a charge.
ON_ONE_MESH, ON_TWO_MESHES = (0.02, 0.2, 1.0, 1.0), (2.0, 5.0, 20.0, 20.0)
ESTIMATES = 2.0  # an error may be so many times its estimate
MOST_UNSOLVED = 0.03  # of the draws
ORDERED = 0.05  # of an atom's moment
CURVATURE = 10.0  # bohr⁻², over the accuracy; the mesh lacks the symmetry
HELD = 1e-3  # Å
LEVEL = 0.2  # of the accuracy, between `bands` and its run
SHARES = 1e-4  # by which a state's projections may add up to more than 1
ON_RANKS = """
import pickle, sys
from mpi4py import MPI
from fem_ks import solve_kohn_sham
with open(sys.argv[1], "rb") as file:
    atoms, options = pickle.load(file)
record = solve_kohn_sham(atoms, **options).record
if MPI.COMM_WORLD.rank == 0:
    with open(sys.argv[1], "wb") as file:
        pickle.dump(record, file)
"""


class Unsolved(Exception):
    """A loop has not converged, and has said so. There is no number to check."""


def solve(atoms, options):
    return require_convergence(solve_kohn_sham(atoms, **options).record)


def require_convergence(record):
    if any(
        each.startswith(("not converged", "the electrons are not bound"))
        for each in record["warnings"]
    ):
        raise Unsolved
    if not record["converged"]:
        raise RuntimeError(record["warnings"])
    return record


def describe(record, atoms, source=None):
    """Per atom: the free energy, its estimate and the virial; and the forces."""
    volume = load_structure(MPI.COMM_SELF, source or atoms).lattice.volume
    virial = np.array(record.get("stress", np.zeros((3, 3)))) * volume
    shares = (x / len(atoms) for x in (record["free_energy"], record["error_estimate"], virial))
    return dict(zip(("energy", "estimate", "virial"), shares, strict=True)) | {
        "forces": np.array(record["forces"]),
        "charges": np.array(record.get("charges", {}).get("hirshfeld", np.zeros(len(atoms)))),
        "unknowns": record["n_dofs"],
    }


def compare(draw, first, second, limits):
    """Give each difference, with its limit."""
    accuracy = draw.options["accuracy"]
    energy, force, virial, charge = accuracy * np.array(limits)
    estimated = ESTIMATES * (first["estimate"] + second["estimate"]) + ON_ONE_MESH[0] * accuracy
    return {
        name: (np.max(abs(first[name] - second[name])), limit)
        for name, limit in (
            ("energy", min(energy, estimated)),
            ("forces", force),
            ("virial", virial),
            ("charges", charge),
        )
    }


def solve_plainly(draw, **changes):
    return describe(solve(draw.atoms, draw.options | changes), draw.atoms)


def check_slopes(draw, random):
    """The forces and the stress against a finite difference, which keeps any symmetry."""
    comm = MPI.COMM_WORLD
    job = Job(comm, load_structure(comm, draw.atoms), create_settings(**draw.options))
    solution = job.solve()
    model = solution.model
    positions, lattice, symmetry = model.ions.positions, model.lattice, model.sampling.symmetry
    moves, strain = random.normal(size=positions.shape), random.normal(size=(3, 3))
    along = np.eye(3) - lattice.across
    moves, strain = moves / np.linalg.norm(moves), along @ (strain + strain.T) @ along / (4 * LEVER)
    if symmetry:
        moves, strain = symmetry.average_vectors(moves), symmetry.average_tensor(strain)

    def find_energy(t):
        F = np.eye(3) + t * strain
        geometry = (positions + t * moves) @ F, lattice.with_cell(lattice.cell @ F)
        moved = job.solver.follow_atoms(solution, *geometry)
        if not (solution.state.converged and moved.state.converged):
            raise Unsolved
        return moved.free_energy

    slope = -np.vdot(solution.forces, moves)
    if lattice:
        slope += np.vdot(solution.stress, strain) * lattice.volume
    step = STEP * (3 if model.functional.exchange else 1)  # which is summed in single precision
    limit = SLOPES[draw.options["accuracy"]]
    for h in (step, step / 4):  # D4 may be so steep that the difference itself errs
        miss = abs(slope - (find_energy(h) - find_energy(-h)) / (2 * h))
        if miss <= limit or draw.options["dispersion"] != "d4":
            break
    return {"slope": (miss, limit)}


def check_curvature(draw, random):
    """The Hessian, which uses the symmetry, against the forces along a move that has none."""
    comm = MPI.COMM_WORLD
    job = Job(comm, load_structure(comm, draw.atoms), create_settings(**draw.options))
    solution = job.solve()
    positions = solution.model.ions.positions
    move = random.normal(size=positions.shape)
    move /= np.linalg.norm(move)
    ahead, behind = (job.solver.follow_atoms(solution, positions + t * move) for t in (0.02, -0.02))
    if not all(each.state.converged for each in (solution, ahead, behind)):
        raise Unsolved
    expected = np.ravel(behind.forces - ahead.forces) / 0.04
    miss = abs(move.ravel() @ compute_hessian(job, solution).matrix - expected).max()
    return {"curvature": (miss, CURVATURE * draw.options["accuracy"])}


def check_relaxed(draw, _):
    """Two steps downhill, on a mesh that has followed the atoms, against a new run at their end."""
    options = draw.options | {"max_steps": 2}
    if len(draw.atoms) > 2:
        options["hold"] = "1,2"
    record, moved = relax_structure(draw.atoms, **options).record, draw.atoms.copy()
    if any(each.startswith("not converged") for each in record["warnings"]):
        raise Unsolved
    moved.positions = record["positions"]
    fresh = describe(solve(moved, draw.options), moved)
    found = compare(draw, describe(record, moved), fresh, ON_TWO_MESHES)
    if "hold" in options:
        found["bond"] = abs(moved.get_distance(0, 1) - draw.atoms.get_distance(0, 1)), HELD
    return found


def check_symmetry(draw, _):
    return compare(draw, solve_plainly(draw), solve_plainly(draw, no_symmetry=True), ON_TWO_MESHES)


def check_supercell(draw, random):
    counts = np.ones(3, int)
    counts[random.choice(np.flatnonzero(draw.atoms.pbc))] = 2
    options = draw.options | {"kpoints": (draw.options["kpoints"] // counts).tolist()}
    options |= {name: 2 * options[name] for name in ("charge", "spin") if options[name]}
    large = draw.atoms.repeat(counts)
    first, second = solve(draw.atoms, draw.options), solve(large, options)
    if first["smearing"] != "none" == second["smearing"]:  # a coarse grid hides its Fermi surface
        second = solve(large, options | {"smearing": first["smearing"]})
    if second["free_energy"] < 2 * first["free_energy"] and has_doubled_period(second):
        return {}  # it has room for an order that the cell has not
    first = describe(first, draw.atoms)
    first |= {name: np.concatenate([first[name]] * 2) for name in ("forces", "charges")}
    return compare(draw, first, describe(second, large), ON_TWO_MESHES)


def has_doubled_period(record):
    """Whether a supercell's two halves differ in their moments."""
    return abs(np.subtract(*np.reshape(record["atomic_moments"], (2, -1)))).max() > ORDERED


def turn_draw(draw, random):
    """Give a rotation, the atoms after it and a shift, in the opposite order, and their options."""
    turn, turned = Rotation.random(rng=random).as_matrix(), draw.atoms[::-1]
    turned.positions, turned.cell = (
        turned.positions @ turn + random.normal(size=3),
        turned.cell @ turn,
    )
    field = draw.options.get("field")
    if field and draw.options["charge"]:  # a shift along the field would be work done on the ion
        turned.positions += draw.atoms.positions.mean(axis=0) @ turn - turned.positions.mean(axis=0)
    options = draw.options | {"field": field and (field @ turn).tolist()}
    if rows := options.get("point_charges"):
        places = (np.array(rows)[:, 1:] - draw.atoms.positions[0]) @ turn + turned.positions[-1]
        options["point_charges"] = np.c_[np.array(rows)[:, 0], places]
    return turn, turned, options


def check_response(draw, random):
    """Against the same turned and without symmetry, which has another mesh."""
    turn, turned, options = turn_draw(draw, random)
    first = require_convergence(compute_response(draw.atoms, **draw.options).record)
    second = require_convergence(compute_response(turned, **options, no_symmetry=True).record)
    key = "dielectric_tensor" if draw.atoms.pbc.all() else "polarizability"
    limit = ESTIMATES * (max(first[f"{key}_errors"]) + max(second[f"{key}_errors"]))
    found = {key: (abs(first[key] - turn @ second[key] @ turn.T).max(), limit)}
    if draw.atoms.pbc.any():
        miss = abs(first["born_charges"] - turn @ second["born_charges"][::-1] @ turn.T).max()
        found["charges"] = (
            miss,
            ESTIMATES * (first["born_charge_error"] + second["born_charge_error"]),
        )
    return found


def check_excite(draw, random):
    """Likewise the lowest root, and with more roots asked for, lest one be skipped."""
    _, turned, options = turn_draw(draw, random)
    kind = {"tamm_dancoff": random.random() < 0.5}
    first, second = (
        require_convergence(compute_excitations(atoms, states=n, **own, **kind).record)[
            "excitations"
        ][0]
        for atoms, own, n in ((draw.atoms, draw.options, 1), (turned, options, 3))
    )
    limit = ESTIMATES * (first["error_estimate"] + second["error_estimate"])
    return {"root": (abs(first["energy"] - second["energy"]), limit)}


def check_phonons(draw, random):
    """Those at Γ in a supercell, which is handed the cell's state, against those in the cell."""
    counts = np.ones(3, int)
    counts[random.choice(np.flatnonzero(draw.atoms.pbc))] = 2
    first, second = (
        require_convergence(
            compute_phonons(draw.atoms, supercell=x, qpoint=(0, 0, 0), **draw.options).record
        )
        for x in ((1, 1, 1), counts.tolist())
    )
    # Their squares, since a rough mesh may turn a soft mode imaginary.
    rows = [np.array([x["frequencies"][0], x["frequency_errors"][0]]) for x in (first, second)]
    limit = ESTIMATES * sum(e * (2 * abs(w) + e) for w, e in rows).max()
    return {"squares": (abs(np.subtract(*(w * abs(w) for w, _ in rows))).max(), limit)}


def check_rotation(draw, random):
    """And a shift, and the atoms in the opposite order; and if it can, by way of a POSCAR."""
    turn, turned, options = turn_draw(draw, random)
    field = draw.options.get("field")
    with tempfile.TemporaryDirectory() as folder:
        is_plain = not (turned.has("initial_magmoms") or (field and draw.options["charge"]))
        is_plain = is_plain and "point_charges" not in options  # a POSCAR moves the atoms
        source = write_stack(turned, Path(folder, "POSCAR")) if is_plain else turned
        back = describe(solve(source, options), turned, source)
    back |= {"forces": back["forces"][::-1] @ turn.T, "virial": turn @ back["virial"] @ turn.T}
    back["charges"] = back["charges"][::-1]
    return compare(draw, solve_plainly(draw), back, ON_TWO_MESHES)


def write_stack(atoms, path):
    """As a plane-wave code has them: with a vacuum for each open axis, and wrapped around it."""
    stack = atoms.copy()
    stack.set_cell(stack.cell.complete() * np.where(atoms.pbc, 1, 14)[:, None])
    stack.pbc = True
    stack.positions -= atoms.positions.mean(axis=0)
    stack.wrap()
    stack.write(path, parallel=False)
    return path


def check_ranks(ranks, draw, _):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "draw.pickle"
        path.write_bytes(pickle.dumps((draw.atoms, draw.options | {"output": f"{folder}/run"})))
        command = [find_mpirun(), "-n", str(ranks), sys.executable, "-c", ON_RANKS, path]
        environment = ENVIRONMENT | choose_waiting(ranks)
        run = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=1200)
        if run.returncode:
            raise RuntimeError(run.stderr[-2000:])
        record = require_convergence(pickle.loads(path.read_bytes()))
    return compare(draw, solve_plainly(draw), describe(record, draw.atoms), ON_ONE_MESH)


def check_restart(draw, _):
    """From a run that was cut short. A cell's bands must then be the run's own levels."""
    with tempfile.TemporaryDirectory() as folder:
        solve_kohn_sham(draw.atoms, **draw.options, output=folder, max_iterations=3)
        record = solve(draw.atoms, draw.options | {"output": folder, "restart": True})
        fresh, again = solve_plainly(draw), describe(record, draw.atoms)
        # A spin search may refine the mesh in another of its states.
        is_one_mesh = fresh["unknowns"] == again["unknowns"] or "spin_states" not in record
        found = compare(draw, fresh, again, ON_ONE_MESH if is_one_mesh else ON_TWO_MESHES)
        few = {"points": 2, "kpoints": (1, 1, 1), "empty_states": 2} if draw.atoms.pbc.any() else {}
        bands = compute_bands(folder, projected=True, **few)
        found["shares"] = max(bands.projections["weights"].sum(axis=3).max() - 1, 0), SHARES
        if few:
            own, held = (np.array(record[name])[:, 0] for name in ("eigenvalues", "occupations"))
            count = int((held > 0.1).sum(axis=1).max())
            off = abs(bands.eigenvalues[:, bands.labels.index("G"), :count] - own[:, :count])
            limit = LEVEL * draw.options["accuracy"]
            found["levels"] = off[held[:, :count] > 0.1].max(), limit
    return found


def check_tight(draw, _):
    """Against a tenth of the accuracy. The k-points are left open, unless they would be many."""
    accuracy, f = draw.options["accuracy"], draw.features
    is_cheap = f["lattice"] == "wire" or f["symmetry"] != "none"
    changes = {"forces": False, "stress": False}
    if is_cheap and accuracy > 1e-3 and f["engine"] == "native":
        changes["kpoints"] = None
    loose, tight = (
        solve(draw.atoms, draw.options | changes | {"accuracy": x})
        for x in (accuracy, accuracy / 10)
    )
    error, allowed = abs(loose["free_energy"] - tight["free_energy"]), accuracy * len(draw.atoms)
    estimated = ESTIMATES * (loose["error_estimate"] + tight["error_estimate"])
    return {"request": (error, allowed), "estimate": (error, estimated + ON_ONE_MESH[0] * allowed)}


CHECKS = {
    "slopes": check_slopes,
    "symmetry": check_symmetry,
    "supercell": check_supercell,
    "rotation": check_rotation,
    "2 ranks": partial(check_ranks, 2),
    "4 ranks": partial(check_ranks, 4),
    "restart": check_restart,
    "tight": check_tight,
    "curvature": check_curvature,
    "relaxed": check_relaxed,
    "response": check_response,
    "excite": check_excite,
    "phonons": check_phonons,
}


def try_draw(draw, seed):
    """Give a verdict and a report."""
    try:
        found = CHECKS[draw.features["check"]](draw, np.random.default_rng(seed))
    except (Unsolved, Unfinished):
        return "unsolved", ""
    except Exception:
        return "FAILED", traceback.format_exc(limit=-3).strip()
    report = ", ".join(f"{name} {size:.1e} of {limit:.1e}" for name, (size, limit) in found.items())
    return "ok" if all(size <= limit for size, limit in found.values()) else "FAILED", report


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--draws", type=int, default=200)
    parser.add_argument("--only", help="the numbers of some draws")
    parser.add_argument("--part", default="1/1", help="for several of these side by side")
    parser.add_argument("--surrounded", action="store_true", help="only those not in vacuum")
    parser.add_argument("--checks", help="only the draws that have one of these")
    arguments = parser.parse_args()
    logging.getLogger("fem_ks").setLevel(logging.ERROR)
    part, parts = map(int, arguments.part.split("/"))
    draws = [*islice(create_draws(arguments.seed), arguments.draws)]
    checks = arguments.checks.split(",") if arguments.checks else CHECKS
    numbers = [n for n, x in enumerate(draws) if x.features["check"] in checks]
    if arguments.surrounded:
        numbers = [n for n in numbers if draws[n].features["surroundings"] != "vacuum"]
    numbers = numbers[part - 1 :: parts]
    verdicts = Counter()
    for number in map(int, arguments.only.split(",")) if arguments.only else numbers:
        started = time.monotonic()
        verdict, report = try_draw(draws[number], (arguments.seed, number))
        seconds = time.monotonic() - started
        print(f"{number:3} {verdict:8}{seconds:4.0f} s  {draws[number]}; {report}", flush=True)
        verdicts[verdict] += 1
    print(", ".join(f"{count} {verdict}" for verdict, count in verdicts.items()))
    sys.exit(verdicts["FAILED"] > 0 or verdicts["unsolved"] > MOST_UNSOLVED * verdicts.total())


if __name__ == "__main__":
    main()
