"""Run the benchmarks behind the manual's tables.

    python benchmarks accuracy               # all of a kind, in turn; they take hours
    python benchmarks speed crystals Si      # one, with its own arguments
    python benchmarks                        # list them

Run nothing else beside those of speed. Most need the reference data; see docs/validation.md.
"""

import ast
import runpy
import subprocess
import sys
from pathlib import Path

FOLDER, KINDS = Path(__file__).parent, ("accuracy", "speed")


def describe(path):
    return ast.get_docstring(ast.parse(path.read_text("utf-8"))).partition("\n")[0]


def main(kind=None, name=None, *arguments):
    scripts = {x: {path.stem: path for path in sorted(FOLDER.glob(f"{x}/*.py"))} for x in KINDS}
    if kind not in KINDS or (name and name not in scripts[kind]):
        print(__doc__)
        for each, paths in scripts.items():
            for stem, path in paths.items():
                print(f"{each:9}{stem:19}{describe(path)}")
        return 2 if kind else 0
    if name:
        sys.argv = [name, *arguments]
        runpy.run_path(str(scripts[kind][name]), run_name="__main__")
        return 0
    failed = []
    for stem, path in scripts[kind].items():
        print(f"\n## {stem}\n\n{describe(path)}\n", flush=True)
        if subprocess.run([sys.executable, FOLDER, kind, stem]).returncode:
            failed.append(stem)
    return f"These failed: {', '.join(failed)}" if failed else 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
