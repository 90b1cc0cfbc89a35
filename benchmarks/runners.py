"""Run fem-ks and its peers as whole processes, and measure wall time and peak memory."""

import json
import os
import re
import select
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.build import molecule
from ase.data import atomic_masses, atomic_numbers

from fem_ks.core.units import ANGSTROM_PER_BOHR, HARTREE_PER_RYDBERG
from fem_ks.runtime.launch import choose_waiting, find_mpirun

DATA = Path(os.environ.get("FEM_KS_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))
DOJO = DATA.resolve() / "pseudo" / "dojo_sr_pbe"

# Every code gets one thread on each rank, and the BLAS kernel that its library picks for itself.
ENVIRONMENT = {
    **{name: value for name, value in os.environ.items() if not name.startswith("OPENBLAS")},
    "OMP_NUM_THREADS": "1",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
}
# A peer's OpenBLAS may be older than some processors with AVX-512, and would not use it on them.
PEER_ENVIRONMENT = dict(ENVIRONMENT)
if "avx512f" in Path("/proc/cpuinfo").read_text():
    PEER_ENVIRONMENT["OPENBLAS_CORETYPE"] = "SkylakeX"
PYSCF_SCRIPT = """
import sys
from pyscf import dft, gto
from pyscf.scf.addons import project_dm_nr2nr
geometry, xc, *bases = sys.argv[1:]
last = None
for basis in bases:
    molecule = gto.M(atom=geometry, basis=basis, verbose=0, max_memory=16000)
    start = project_dm_nr2nr(last.mol, last.make_rdm1(), molecule) if last else None
    last = dft.RKS(molecule, xc=xc).density_fit()
    if basis != bases[-1]:
        last.grids.level, last.conv_tol = 1, 1e-5
    last.kernel(start)
if not last.converged:
    sys.exit("PySCF did not converge")
print(last.e_tot)
"""


@dataclass(frozen=True)
class Run:
    """Energy in Ha, wall time in seconds, and the sum of the processes' peak memory in bytes."""

    energy: float
    seconds: float
    memory: float
    record: dict | None = None


def create_alkane(carbons):
    """An all-trans chain with C-C 1.53 Å, C-H 1.10 Å and tetrahedral angles."""
    along, across = np.sqrt(2 / 3), np.sqrt(1 / 3)
    atoms = Atoms()
    for i in range(carbons):
        side = (-1) ** i
        carbon = 1.53 * np.array([i * along, side * across / 2, 0])
        bonds = [(0, side * across, along), (0, side * across, -along)]
        bonds += [(-along, -side * across, 0)] * (i == 0)
        bonds += [(along, -side * across, 0)] * (i == carbons - 1)
        atoms += Atoms(f"CH{len(bonds)}", [carbon, *(carbon + 1.10 * np.array(bonds))])
    return atoms


def create_naphthalene():
    """Two regular hexagons with C-C 1.40 Å, and C-H 1.09 Å."""
    middle = np.array([1.40 * np.sqrt(3) / 2, 0, 0])
    atoms = Atoms("C2", [(0, 0.70, 0), (0, -0.70, 0)])
    for side in (1, -1):
        for angle in np.radians([90, 30, -30, -90]):
            outward = np.array([side * np.cos(angle), np.sin(angle), 0])
            atoms += Atoms("CH", side * middle + np.outer([1.40, 2.49], outward))
    return atoms


def create_molecule(name):
    """A molecule of ASE's set, Ferrocene, naphthalene (C10H8), or an alkane such as C16H34."""
    if name == "Ferrocene":
        entries = json.loads((DATA / "hard_cases.json").read_text())["entries"]
        entry = next(each for each in entries if each["id"] == "ferrocene")
        return Atoms(entry["symbols"], entry["positions"])
    if name == "C10H8":
        return create_naphthalene()
    match = re.fullmatch(r"C(\d+)H(\d+)", name)
    if match and int(match[2]) == 2 * int(match[1]) + 2:
        return create_alkane(int(match[1]))
    return molecule(name)


def measure(command, folder, environment=ENVIRONMENT, limit=np.inf):
    """Run a command; give its output, wall time and peak memory. After ``limit`` seconds it is
    stopped, and its output is None.
    """
    peaks = {}
    with open(Path(folder, "out"), "w+") as out, open(Path(folder, "err"), "w+") as err:
        start = time.perf_counter()
        process = subprocess.Popen(
            command, cwd=folder, env=environment, stdin=subprocess.DEVNULL, stdout=out, stderr=err
        )
        ended = os.pidfd_open(process.pid)
        while not select.select([ended], [], [], 0.1)[0]:
            peaks |= _read_peaks(process.pid)
            if time.perf_counter() - start > limit:
                process.terminate()
                process.wait()
                return None, limit, sum(peaks.values())
        seconds = time.perf_counter() - start
        os.close(ended)
        out.seek(0), err.seek(0)
        if process.wait():
            sys.exit(f"{' '.join(map(str, command))} failed:\n{out.read()[-2000:]}{err.read()}")
        return out.read(), seconds, sum(peaks.values())


def _read_peaks(pid):
    peaks = {}
    with suppress(OSError, TypeError):
        status = Path(f"/proc/{pid}/status").read_text()
        peaks[pid] = 1024 * int(re.search(r"VmHWM:\s*(\d+)", status)[1])
        for child in Path(f"/proc/{pid}/task/{pid}/children").read_text().split():
            peaks |= _read_peaks(int(child))
    return peaks


def with_projectors(options):
    return [*options] if "--pseudo" in options else [*options, "--pseudo", "gth"]


def run_fem_ks(atoms, *options, ranks=2, source=None):
    """Run ``fem-ks scf`` under mpirun, perhaps from the checkout ``source``.

    A periodic structure's energy is the free energy. The pseudopotentials are GTH unless named.
    """
    options = with_projectors(options)
    environment = (
        ENVIRONMENT | choose_waiting(ranks) | ({"PYTHONPATH": str(source)} if source else {})
    )
    with tempfile.TemporaryDirectory() as folder:
        atoms.write(Path(folder, "in.xyz"))
        command = [find_mpirun(), "-n", str(ranks), sys.executable, "-m", "fem_ks", "scf", "in.xyz"]
        output, seconds, memory = measure(
            [*command, "--json", *map(str, options)], folder, environment
        )
    record = json.loads(output)
    energy = record["free_energy" if atoms.pbc.any() else "total_energy"]
    return Run(energy, seconds, memory, record)


def run_pyscf(atoms, xc, basis, limit=np.inf, earlier=()):
    """Run PySCF with density fitting on 2 threads. If it is stopped, its energy is NaN.

    It starts from rough solutions in any ``earlier`` bases, whose time counts.
    """
    geometry = ";".join(f"{atom.symbol} {atom.x} {atom.y} {atom.z}" for atom in atoms)
    command = [sys.executable, "-c", PYSCF_SCRIPT, geometry, xc, *earlier, basis]
    with tempfile.TemporaryDirectory() as folder:
        output, *costs = measure(command, folder, ENVIRONMENT | {"OMP_NUM_THREADS": "2"}, limit)
    return Run(float(output or "nan"), *costs)


def run_psi4(geometry, commands, threads=2, limit=np.inf, gigabytes=4):
    """Run Psi4's ``commands``, which set ``E``, on a molecule as its input has one.

    If it is stopped, its energy is NaN.
    """
    program = shutil.which("psi4") or sys.exit("this needs psi4, from conda-forge")
    text = f"memory {gigabytes} GB\nmolecule {{\n{geometry}\n}}\n{commands}\nprint(E)\n"
    environment = PEER_ENVIRONMENT | {"OMP_NUM_THREADS": str(threads)}
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "psi4.in").write_text(text)
        command = [program, "-n", str(threads), "-s", folder, "psi4.in"]
        output, *costs = measure(command, folder, environment, limit)
    return Run(float(output.split()[-1]) if output else np.nan, *costs)


def find_launcher(program, package):
    """The mpirun that was installed with a peer. Ours comes first on the PATH, and may not fit."""
    path = shutil.which(program) or sys.exit(f"this needs {program}, from {package}")
    return Path(path).with_name("mpirun")


def run_pw(atoms, cutoff, vacuum, ranks=2, pools=1, limit=np.inf, **options):
    """Run Quantum ESPRESSO's pw.x, with the options of `format_pw_input`, for the free energy.

    If the run is stopped, its energy is NaN.
    """
    launcher = find_launcher("pw.x", "conda-forge's qe, or Debian's quantum-espresso")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "pw.in").write_text(format_pw_input(atoms, cutoff, vacuum, **options))
        command = [launcher, "--oversubscribe", "-n", str(ranks), "pw.x", "-nk", str(pools)]
        output, *costs = measure([*command, "-in", "pw.in"], folder, PEER_ENVIRONMENT, limit)
    energy = float(re.findall(r"!\s+total energy\s+=\s+(\S+)", output)[-1]) if output else np.nan
    return Run(energy * HARTREE_PER_RYDBERG, *costs)


def format_pw_input(
    atoms,
    cutoff,
    vacuum,
    threshold=1e-6,
    *,
    pseudo=DOJO,
    kpoints=(1, 1, 1),
    smearing="none",
    system="",
):
    """pw.x's input, with the cutoff and conv_thr in Ry, and ``vacuum`` bohr on each open side.

    ``kpoints`` and ``smearing`` are as for fem-ks. ``system`` adds to that namelist.
    """
    cell, positions = _enclose(atoms, vacuum)
    kinds = sorted(set(atoms.symbols))
    extras = [] if atoms.pbc.any() else ["assume_isolated='mt'"]
    if smearing != "none":
        kind, width = smearing.split(":")
        degauss = float(width) / HARTREE_PER_RYDBERG
        extras.append(f"occupations='smearing', smearing='{kind}', degauss={degauss}")
    moments = atoms.get_initial_magnetic_moments()
    if moments.any():
        extras.append("nspin=2")
        for i, symbol in enumerate(kinds, 1):
            valence = _read_valence(Path(pseudo, f"{symbol}.upf").read_text())
            share = moments[atoms.symbols == symbol].mean() / valence
            extras.append(f"starting_magnetization({i})={share}")
    grid = "automatic\n{} {} {} 0 0 0".format(*kpoints) if max(kpoints) > 1 else "gamma"
    lines = [
        f"&control pseudo_dir='{pseudo}', disk_io='none' /",
        f"&system ibrav=0, nat={len(atoms)}, ntyp={len(kinds)}, ecutwfc={cutoff},",
        f"{', '.join(extras)} {system} /",
        f"&electrons conv_thr={threshold} /",
        "ATOMIC_SPECIES",
        *(f"{s} {atomic_masses[atomic_numbers[s]]} {s}.upf" for s in kinds),
        "ATOMIC_POSITIONS bohr",
        *(f"{s} {x} {y} {z}" for s, (x, y, z) in zip(atoms.symbols, positions, strict=True)),
        f"K_POINTS {grid}",
        "CELL_PARAMETERS bohr",
        *(" ".join(map(str, row)) for row in cell),
    ]
    return "\n".join(lines) + "\n"


def _enclose(atoms, vacuum):
    """A periodic cell and the positions in it, in bohr. z is a wire's axis, or a slab's normal."""
    cell, positions = atoms.cell.array / ANGSTROM_PER_BOHR, atoms.positions / ANGSTROM_PER_BOHR
    if not atoms.pbc.any():
        positions += vacuum - positions.min(axis=0)
        return np.diag(positions.max(axis=0) + vacuum), positions
    # pw.x finds all of the symmetry only if the middle is at the origin.
    positions -= positions.mean(axis=0) * ~atoms.pbc
    if atoms.pbc.sum() == 2:
        cell[2] = 0, 0, np.ptp(positions[:, 2]) + 2 * vacuum
    elif atoms.pbc.sum() == 1:  # a hexagonal array is the smallest for a given gap
        width = 2 * (np.hypot(*positions.T[:2]).max() + vacuum)
        cell[:2] = width * np.array([(1, 0, 0), (-1 / 2, np.sqrt(3) / 2, 0)])
    return cell, positions


def write_trimmed_pseudos(symbols, folder, radius=6.0):
    """Copy PseudoDojo's UPF files, with V = -Z/r beyond ``radius`` bohr.

    Their tails hold noise, which moves pw.x's energy of a solid by up to millihartrees.
    """
    for symbol in set(symbols):
        text = (DOJO / f"{symbol}.upf").read_text()
        grid, local = (re.search(rf"<{tag}\b[^>]*>([^<]*)", text) for tag in ("PP_R", "PP_LOCAL"))
        r, potential = (np.array(match[1].split(), float) for match in (grid, local))
        potential[r > radius] = -_read_valence(text) / r[r > radius] / HARTREE_PER_RYDBERG
        table = "".join(f"\n{value:.10E}" for value in potential)
        trimmed = f"{text[: local.start(1)]}{table}\n{text[local.end(1) :]}"
        Path(folder, f"{symbol}.upf").write_text(trimmed)


def _read_valence(upf):
    return float(re.search(r'z_valence="([^"]*)"', upf)[1])


def take_median(runs):
    """The run of median wall time."""
    return sorted(runs, key=lambda run: run.seconds)[len(runs) // 2]
