"""Feed damaged files to the readers, which must give a structure or a message, and soon.

    python benchmarks/fuzz.py [--seconds S] [--seed N] [FORMAT ...]

Each format gets so many seconds of processor time. The exit status is 1 if anything is found.
"""

import argparse
import signal
import sys
import tempfile
import time
import traceback
from contextlib import suppress
from pathlib import Path
from random import Random

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

import crystal_files as crystals
from mangling import mangle
from structure_files import TEXTS

from fem_ks import InputError, read_structure

PATIENCE = 5  # seconds for one file
EXTENDED = (
    '2\nLattice="3 0 0 0 3 0 0 0 12" pbc="T T F" a="b=1" charge=0 '
    r'ase_constraints="[{\"name\": \"FixBondLengths\", \"kwargs\": {\"pairs\": [[0, 1]]}}]" '
    "Properties=species:S:1:pos:R:3:initial_magmoms:R:1:move_mask:L:1\n"
    "Na 0 0 0.5 1 T\nCl 0 0 10 -1 F\n"
)
SAMPLES = {
    "xyz": [TEXTS["a.xyz"], crystals.XYZ, EXTENDED],
    "pwi": [
        crystals.PW,
        crystals.add_to_system("nspin=2 occupations='from_input' starting_magnetization=.5,0")
        + "OCCUPATIONS\n1 1 1\n1 0 0\nHUBBARD (atomic)\nU Na-3d 1\n",
        "&system ibrav=14 celldm=8,1.1,4,.1,.2,.3 nat=1 ntyp=1 assume_isolated='2D' /\n"
        "ATOMIC_SPECIES\nK 1 a\nATOMIC_POSITIONS\nK 0 0 0 0 1 1\n",
        crystals.PW_OUTPUT,
    ],
    "vasp": [
        crystals.POSCAR,
        "a\n-400\n1 0 0\n0 1 0\n0 0 4\n1 1\nS\nC\n0 0 0 F F T Li\n0 0 .3 T T T H\n",
    ],
    "cif": [crystals.CIF, crystals.SMALL_CIF, crystals.MAGNETIC_CIF, crystals.ALLOY],
    "sdf": [TEXTS["a.sdf"], TEXTS["v3000.mol"]],
    "pdb": [TEXTS["a.pdb"], TEXTS["a.pdb"].replace("    1.000", "    4.000")],
    "gjf": [
        TEXTS["a.gjf"],
        "# hf\n\nt\n\n0 1\nO\nO 1 r\nX 1 1. 2 90.\nH 2 1. 1 a 3 -a\n\nr=1.4\na 100.\n",
    ],
    "inp": [TEXTS["a.inp"], "* int 0 1\nO 0 0 0 0 0 0\nO 1 0 0 1.4 0 0\nH 1 2 0 1 99 0\n*\n"],
    "mol2": [TEXTS["a.mol2"], TEXTS["a.mol2"] + "@<TRIPOS>CRYSIN\n4 4 4 90 90 90 1 1\n"],
    "coord": [
        TEXTS["coord"],
        TEXTS["coord"].replace("$end", "$periodic 2\n$cell angs\n4 4 90\n$end"),
    ],
    "txyz": [TEXTS["tinker.xyz"], TEXTS["tinker.xyz"].replace("café", "\n4.0 4.0 4.0 90 90 90")],
}


class Hang(BaseException):
    """It passes any reader's own handlers."""


def give_up(*_):
    raise Hang


def damage(text, random):
    for _ in range(random.choice([1, 1, 2, 4])):
        text = mangle(text, random)
    if text and random.random() < 0.01:  # a long run, for patterns that backtrack
        place = random.randrange(len(text))
        run = text[place : place + random.randint(1, 12)]
        text = text[:place] + run * (50_000 // len(run)) + text[place:]
    return text


def fuzz(path, samples, seconds, random):
    """Give the number of files tried, and of places at which any has failed."""
    end, count, places = time.process_time() + seconds, 0, set()
    while time.process_time() < end:
        text, count = damage(random.choice(samples), random), count + 1
        path.write_text(text, encoding="utf-8")
        signal.setitimer(signal.ITIMER_PROF, PATIENCE)
        try:
            with suppress(InputError):
                read_structure(path, pbc=random.choice([None] * 9 + ["T,T,F", "F"]))
        except (Exception, Hang) as error:
            own = [x for x in traceback.extract_tb(error.__traceback__) if "fem_ks" in x.filename]
            if (place := f"{Path(own[-1].filename).name}:{own[-1].lineno}") not in places:
                places.add(place)
                print(f"{place}: {error!r:.100} for {text!r:.900}", flush=True)
        signal.setitimer(signal.ITIMER_PROF, 0)
    return count, len(places)


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("formats", nargs="*", default=[*SAMPLES], metavar="FORMAT")
    parser.add_argument("--seconds", type=float, default=600)
    parser.add_argument("--seed", type=int, default=0)
    arguments, faults = parser.parse_args(), 0
    signal.signal(signal.SIGPROF, give_up)
    with tempfile.TemporaryDirectory() as folder:
        for name in arguments.formats:
            path, random = Path(folder, f"a.{name}"), Random(arguments.seed)
            count, found = fuzz(path, SAMPLES[name], arguments.seconds, random)
            print(f"{name}: {count} files, {found} faults", flush=True)
            faults += found
    sys.exit(faults > 0)


if __name__ == "__main__":
    main()
