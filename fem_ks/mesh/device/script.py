"""Rewrite a gmsh script so that it can draw, and do nothing else.

Scripts can run commands, write files and load plugins. So gmsh never sees the user's text, only
its tokens, and every word that is not on the list below has a prefix that makes it a variable.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from fem_ks.core.errors import InputError
from fem_ks.core.text import is_number, quote, read_text

PREFIX = "user_"
SHAPE_SUFFIXES = (".step", ".stp", ".brep", ".iges", ".igs")

_DRAWING = """
Point Line Curve Surface Volume Loop Plane Ruled Circle Ellipse Spline BSpline Bezier Wire Box Block
Sphere Cylinder Cone Torus Wedge Disk Rectangle ThruSections ThickSolid Fillet Chamfer Extrude Using
Translate Rotate Dilate Symmetry Affine Duplicata Delete Recursive Coherence Sewing HealShapes Split
BooleanUnion BooleanDifference BooleanIntersection BooleanFragments BooleanSection SetFactory
Physical In BoundingBox Boundary CombinedBoundary OrientedBoundary PointsOf Parent Mass CenterOfMass
newp newl newc newll newcl news newsl newv newreg For EndFor If ElseIf Else EndIf Macro Function
Return Call DefineConstant DefineNumber Exists List LinSpace LogSpace Unique Sprintf StrCat Str
Pi Abs Fabs Sqrt Exp Log Log10 Sin Cos Tan Asin Acos Atan Atan2 Sinh Cosh Tanh Floor Ceil Round Fmod
Modulo Hypot Min Max Step Name
"""
# Their statements are left out: fem-ks chooses the mesh, and shows nothing.
_IGNORED = """
Mesh Field Background Transfinite Recombine Layers Characteristic MeshSize MeshAlgorithm Periodic
MeshSizeFromBoundary Smoother RefineMesh OptimizeMesh SetOrder Save General View Printf Color Hide
Show Draw SyncModel
"""
_ACTING = "System SystemCall NonBlockingSystemCall OnelabRun Plugin ExternalProcess CreateDir"
_TOKEN = re.compile(
    r"""(?P<blank>\s+|//[^\n]*|/\*.*?\*/) | (?P<text>"[^"\n]{0,500}"|'[^'\n]{0,500}')
    | (?P<word>[A-Za-z_]\w*) | (?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?
    | [-+*/=!<>]=|\+\+|--|&&|\|\||\.\.\. | [-+*/%^=!<>?:;,.()\[\]{}\#~] | (?P<stray>.)""",
    re.VERBOSE | re.DOTALL | re.ASCII,
)
_DEEPEST = 8  # of scripts that include others


@dataclass(frozen=True)
class Script:
    """What gmsh is to read: its ``files`` by name, and the numbers among its geometry options."""

    files: dict[str, bytes] = field(default_factory=dict)
    options: dict[str, float] = field(default_factory=dict)

    def add_shape(self, path: Path) -> str:
        """Take in a CAD file, under a name that has no script of options beside it."""
        name = f"shape{len(self.files)}{path.suffix.lower()}"
        self.files[name] = read_text(path).encode()
        return name

    def rewrite(self, path: Path, depth: int = 0) -> str:
        """Give a script's harmless version, line for line."""
        if depth > _DEEPEST:
            raise InputError(f"{path} includes itself")
        tokens, out = _list_tokens(path), []
        for token, lines in tokens:
            out.append("\n" * lines)
            if token in _IGNORED.split() or token == "Geometry":
                words, lines = _take_statement(tokens)
                if token == "Geometry" and len(words) == 5 and is_number(words[3]):
                    self.options[f"Geometry.{words[1]}"] = float(words[3])
                out.append("\n" * lines)
            elif token in ("Include", "Merge", "ShapeFromFile"):
                out.append(self._merge(path, token, _take_statement(tokens)[0], depth))
            else:
                out.append(PREFIX + token if _is_variable(token) else token)
        return " ".join(out) + "\n"

    def _merge(self, path: Path, command: str, words: list[str], depth: int) -> str:
        words = [each for each in words if each not in "();"]
        if len(words) != 1 or words[0][0] not in "\"'":
            raise InputError(f"{path}: {command} must be followed by one file's name, in quotes")
        other = path.parent / words[0][1:-1]
        if other.suffix.lower() in SHAPE_SUFFIXES and command != "Include":
            name = self.add_shape(other)
            return f'Merge "{name}";' if command == "Merge" else f'{command}("{name}");'
        if other.suffix.lower() != ".geo":
            raise InputError(f"{path}: {command} may take a .geo or a CAD file, not {words[0]}")
        return self.rewrite(other, depth + 1)


def _is_variable(token: str) -> bool:
    return token.isidentifier() and token not in _DRAWING.split()


def _list_tokens(path: Path) -> Iterator[tuple[str, int]]:
    """Yield each, with the number of line ends before it."""
    line, last = 1, 1
    for match in _TOKEN.finditer(read_text(path)):
        token = match[0]
        if match["blank"]:
            line += token.count("\n")
            continue
        if token in _ACTING.split():
            raise InputError(
                f"{path}, line {line}: {token} could run a program or write a file, and a model "
                "may only draw; remove it"
            )
        if match["stray"] or (match["text"] and "%" in token.replace("%g", "")):
            raise InputError(f"{path}, line {line}: cannot read {quote(token)}")
        yield token, line - last
        last = line


def _take_statement(tokens: Iterator[tuple[str, int]]) -> tuple[list[str], int]:
    """Give the rest of one, and the line ends in it."""
    words, lines, depth = [""], 0, 0
    for token, before in tokens:
        words.append(token)
        lines, depth = lines + before, depth + (token == "{") - (token == "}")
        if depth <= 0 and (token == ";" or words[-2:] == [";", "}"]):
            break
    return words[1:], lines
