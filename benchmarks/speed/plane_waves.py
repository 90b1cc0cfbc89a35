"""Time fem-ks against Quantum ESPRESSO's pw.x: PBE, the same PseudoDojo files, 2 ranks each.

    python benchmarks speed plane_waves                 # all five molecules, to 1e-4 Ha per atom
    python benchmarks speed plane_waves C6H6            # benzene alone
    python benchmarks speed plane_waves C10H8 --scan 70:7.5 80:7   # pw.x's error at cutoff:vacuum
    python benchmarks speed plane_waves H2O C6H6 --plot error_time.png

Times are medians of whole processes, run in turns. Run nothing else meanwhile.
"""

import argparse
from statistics import geometric_mean

from runners import DOJO, create_molecule, run_fem_ks, run_pw, take_median

# pw.x's cheapest cutoff (Ry) and vacuum (bohr) that reach 1e-4 Ha per atom, and its own energy (Ha)
# at 140 Ry or more with 9 bohr.
CASES = {
    "H2O": (80, 6.75, -17.7169928),
    "SiH4": (60, 7.5, -6.5617455),
    "C6H6": (80, 7.5, -39.6571436),
    "C10H8": (80, 8, -64.9113011),
    "Ferrocene": (80, 8.75, -191.4029487),
}
# With no spare bands, pw.x takes several times as many steps on ferrocene.
SYSTEMS = {"Ferrocene": "nbnd=37"}
PW_SERIES = [(40, 5), (50, 6), (60, 6.5), (70, 7), (80, 7.5), (100, 8.5)]
ACCURACIES = [1e-2, 1e-3, 1e-4, 1e-5]


def find_error(name, run):
    """In Ha per atom."""
    return (run.energy - CASES[name][2]) / len(create_molecule(name))


def run_peer(name, cutoff, vacuum):
    return run_pw(create_molecule(name), cutoff, vacuum, system=SYSTEMS.get(name, ""))


def show(name, label, run):
    figures = f"{run.seconds:8.2f}{run.memory / 1e9:7.2f}{find_error(name, run):+12.1e}"
    print(f"{name:<10}{label:<22}{figures}  {run.energy:.7f}", flush=True)
    return run


def compare(names, repeats):
    ratios = []
    for name in names:
        atoms, (cutoff, vacuum, _) = create_molecule(name), CASES[name]
        contenders = {
            "fem-ks": lambda a=atoms: run_fem_ks(a, "--pseudo", DOJO),
            f"pw.x {cutoff} Ry {vacuum}": lambda s=(name, cutoff, vacuum): run_peer(*s),
            "fem-ks, 1 rank": lambda a=atoms: run_fem_ks(a, "--pseudo", DOJO, ranks=1),
        }
        rounds = [[run() for run in contenders.values()] for _ in range(repeats)]
        columns = zip(contenders, zip(*rounds, strict=True), strict=True)
        ours, theirs, serial = (show(name, label, take_median(runs)) for label, runs in columns)
        ratios.append(theirs.seconds / ours.seconds)
        stages = ", ".join(f"{key} {value:.2f}" for key, value in ours.record["timings"].items())
        print(
            f"       {ratios[-1]:.1f} times as fast in {ours.memory / theirs.memory:.2f} times the "
            f"memory; 2 ranks gain {serial.seconds / ours.seconds:.2f}\n       {stages}"
        )
    print(f"Geometric mean: {geometric_mean(ratios):.1f} times as fast")


def plot(names, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(4.2 * len(names), 3.4), layout="constrained")
    for name, axes in zip(names, figure.subplots(1, len(names), squeeze=False)[0], strict=True):
        atoms = create_molecule(name)
        ours = [
            show(name, f"fem-ks {a:g}", run_fem_ks(atoms, "--pseudo", DOJO, "--accuracy", a))
            for a in ACCURACIES
        ]
        theirs = [show(name, f"pw.x {c} Ry {v}", run_peer(name, c, v)) for c, v in PW_SERIES]
        for label, runs in (("fem-ks", ours), ("pw.x", theirs)):
            errors = [abs(find_error(name, run)) for run in runs]
            axes.loglog([run.seconds for run in runs], errors, "o-", label=label)
        axes.axhspan(1e-7, 4e-5, color="0.9", label="reference's uncertainty")
        axes.set(title=name, xlabel="Wall time on 2 ranks (s)", ylabel="Error (Ha per atom)")
        axes.set_xticks([1, 3, 10, 30], ["1", "3", "10", "30"])
        axes.set_ylim(1e-6, 0.1)
        axes.xaxis.set_minor_formatter("")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=3)
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", choices=CASES, metavar="MOLECULE")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--scan", nargs="+", metavar="CUTOFF:VACUUM")
    parser.add_argument("--plot", metavar="FILE.png")
    args = parser.parse_args()
    names = args.names or list(CASES)
    for accuracy in ACCURACIES if args.plot else [1e-4]:
        run_fem_ks(create_molecule("H2"), "--accuracy", accuracy)  # fills the cache of kernels
    print(f"{'':<32}{'Wall s':>8}{'GB':>7}{'Ha/atom off':>12}  Energy")
    if args.scan:
        for name in names:
            for setting in args.scan:
                show(name, setting, run_peer(name, *map(float, setting.split(":"))))
    elif args.plot:
        plot(names, args.plot)
    else:
        compare(names, args.repeats)


if __name__ == "__main__":
    main()
