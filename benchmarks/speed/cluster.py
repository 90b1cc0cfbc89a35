"""Record what each rank holds, does and sends, and project that to 1,000 atoms on 1,000 ranks.

python benchmarks speed cluster [MOLECULE] [--ranks 2 4 8 16] [--json FILE]

No figure is a wall time, so the ranks may outnumber the cores.
"""

import argparse
import json
import sys
import tempfile
from pathlib import Path

import numpy as np
from runners import create_alkane, create_molecule, measure, with_projectors
from scipy.optimize import nnls
from traffic import count_run

ATOMS = RANKS = 1000
LATENCY, BANDWIDTH = 2e-6, 10e9  # assumed for the network: seconds, and bytes per second and rank
COLUMNS = {  # heading and unit
    "start_memory": ("Start MB", 1e6),
    "memory": ("Beyond, MB", 1e6),
    "work": ("Work, s", 1),
    "share": ("Share, %", 0.01),
    "messages": ("Messages", 1),
    "message_bytes": ("Their MB", 1e6),
    "collectives": ("Collectives", 1),
    "collective_bytes": ("Their MB", 1e6),
}


def print_table(corner, rows):
    print(f"{corner:>8}" + "".join(f"{heading:>12}" for heading, _ in COLUMNS.values()))
    for label, row in rows:
        cells = (
            f"{row[name] / unit:12.{int(unit != 1 or name == 'work')}f}"
            for name, (_, unit) in COLUMNS.items()
        )
        print(f"{label:>8}{''.join(cells)}", flush=True)
    print()


def split_work(largest, fixed):
    """Fit the busiest rank's work as shared / ranks + kept + fixed, in relative terms."""
    ranks, work = np.array([(count, row["work"]) for count, row in largest.items()]).T
    return nnls(np.c_[1 / ranks, np.ones(len(ranks))] / work[:, None], 1 - fixed / work)[0]


def forecast_memory():
    """The largest rank's, by ``--dry-run`` on the alkane of about that many atoms."""
    options = ["--dry-run", "-n", str(RANKS)]
    with tempfile.TemporaryDirectory() as folder:
        create_alkane(ATOMS // 3).write(Path(folder, "in.xyz"))
        command = [
            sys.executable,
            "-m",
            "fem_ks",
            "scf",
            "in.xyz",
            "--json",
            *with_projectors(options),
        ]
        return json.loads(measure(command, folder)[0])["size"]["memory_per_rank"]


def project(largest, atoms, fixed):
    """Give a low and a high figure for one rank, with as many steps as were measured.

    Rows and states each grow as the atoms, by g. So the work that ranks share out grows as g²
    (sparse) to g³ (dense), and that which each keeps as g to g², but for a ``fixed`` part. The
    messages hold the surface of a rank's share, for each state. There are as many as before, or up
    to g times more if the states go in batches. Collectives carry g to g² times as much.
    """
    g, most = ATOMS / atoms, max(largest)
    growth, last = np.array([1, g]), largest[most]
    shared, kept = split_work(largest, fixed)
    work = fixed + (shared * g**2 / RANKS + kept * g) * growth
    messages = last["messages"] * growth
    surface = np.array([(g * most / RANKS) ** (2 / 3), 1])
    message_bytes = last["message_bytes"] * g * surface
    collectives, collective_bytes = (
        last["collectives"] * growth,
        last["collective_bytes"] * g * growth,
    )
    network = LATENCY * (messages + collectives * np.log2(RANKS))
    network += (message_bytes + 2 * collective_bytes) / BANDWIDTH
    return {
        "Work, s": work,
        "Messages, thousands": messages / 1e3,
        "Their GB": message_bytes / 1e9,
        "Collectives, thousands": collectives / 1e3,
        "Their GB, likewise": collective_bytes / 1e9,
        "Network time, s": network,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("molecule", nargs="?", default="C40H82")
    parser.add_argument("--ranks", type=int, nargs="+", default=[2, 4, 8, 16])
    parser.add_argument("--json", type=Path, help="keep every rank's figures in this file")
    args = parser.parse_args()
    atoms, runs, largest = create_molecule(args.molecule), {}, {}
    # The first fills the cache of kernels, and the second has the work that any run does.
    fixed = [count_run(create_molecule("H2"), ranks=2)[1][0]["work"] for _ in range(2)][-1]
    for count in sorted(args.ranks):
        record, runs[count] = count_run(atoms, ranks=count)
        for each in (figures := runs[count]):
            each["share"] = each["work"] / sum(other["work"] for other in figures)
        largest[count] = {name: max(each[name] for each in figures) for name in COLUMNS}
        print(f"{count} ranks: {record['total_energy']:.9f} Ha in {record['iterations']} steps")
        print_table("Rank", enumerate(figures))
        if args.json:
            args.json.write_text(json.dumps(runs, indent=1))
    print("The largest of any rank:")
    print_table("Ranks", largest.items())
    if len(largest) > 1:
        fall = largest[min(largest)]["memory"] / largest[max(largest)]["memory"]
        print(f"Beyond the start-up's, the largest memory falls {fall:.1f} times.\n")
        print(f"A projection, not a measurement: one of {RANKS} ranks, with {ATOMS} atoms")
        for name, (low, high) in project(largest, len(atoms), fixed).items():
            print(f"{name:<24}{low:10.2f} to {high:.2f}")
        print(f"{'Peak memory, GB':<24}{forecast_memory() / 1e9:10.2f}, by --dry-run")


if __name__ == "__main__":
    main()
