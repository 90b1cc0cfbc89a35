"""Read a model, and find its parts by name. Serial."""

import hashlib
import re
import tempfile
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fem_ks.core.errors import InputError
from fem_ks.core.spelling import suggest
from fem_ks.mesh.device.script import PREFIX, SHAPE_SUFFIXES, Script
from fem_ks.mesh.gmsh_model import gmsh_model

type Entity = tuple[int, int]
"""gmsh's dimension and tag."""


@dataclass(frozen=True, eq=False)
class Parts:
    """The number of each surface's or volume's conductor, and each volume's permittivity."""

    conductors: dict[Entity, int]
    permittivities: dict[Entity, float]


@dataclass(frozen=True, eq=False)
class DeviceModel:
    """All of it is in memory, in the form that gmsh may see.

    Attributes:
        main: The one of the script's files that gmsh opens.
    """

    path: Path
    script: Script
    main: str
    conductors: Sequence[str]
    dielectrics: Mapping[str, float]

    @property
    def digest(self) -> str:
        """It stays the same if only comments and blanks change."""
        return hashlib.sha256(b"".join(b"".join(self.script.files.values()).split())).hexdigest()[
            :12
        ]

    @contextmanager
    def open(self, options: Mapping[str, float] | None = None) -> Iterator[tuple[Any, Parts]]:
        """Make it gmsh's current model. gmsh's errors inside the block become InputError."""
        with ExitStack() as stack:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            for name, content in self.script.files.items():
                (folder / name).write_bytes(content)
            try:
                gmsh = stack.enter_context(gmsh_model({**self.script.options, **(options or {})}))
                _merge(gmsh, folder / self.main)
                yield gmsh, self._find_parts(gmsh)
            except Exception as error:
                if type(error) is not Exception:  # which is all that gmsh raises
                    raise
                reason = re.sub(rf"'?{re.escape(str(folder))}[^' ]*'?,? ?|{PREFIX}", "", str(error))
                raise InputError(f"cannot use the model {self.path}: {reason}") from None

    def _find_parts(self, gmsh: Any) -> Parts:
        if not gmsh.model.getEntities(3):
            raise InputError(
                f"the model {self.path} has no volume; draw the space that the atoms are in too, "
                "and in a .msh file put it in a physical group"
            )
        names = _list_names(gmsh)
        for option, given in (("conductor", self.conductors), ("dielectric", self.dielectrics)):
            for name in given:
                if name not in names:
                    raise InputError(
                        f"--{option} {name}: {self.path} has no such surface or volume; "
                        + suggest(name, names)
                    )
                if option == "dielectric" and all(dim == 2 for dim, _ in names[name]):
                    raise InputError(f"--dielectric {name}: that is a surface; name a volume")
        names = _join_volumes(gmsh, {x: names[x] for x in (*self.conductors, *self.dielectrics)})
        conductors = {x: n for n, name in enumerate(self.conductors) for x in names[name]}
        permittivities = {x: eps for name, eps in self.dielectrics.items() for x in names[name]}
        return Parts(conductors, permittivities)


def read_model(
    path: Path, conductors: Sequence[str], dielectrics: Mapping[str, float]
) -> DeviceModel:
    """Read a gmsh script, a CAD file or a mesh, and check that it has some parts."""
    script, suffix = Script(), path.suffix.lower()
    if not path.is_file():
        raise InputError(f"there is no model {path}; check the path")
    if suffix in SHAPE_SUFFIXES:
        main = script.add_shape(path)
    elif suffix == ".geo":
        script.files[main := "model.geo"] = script.rewrite(path).encode()
    elif suffix == ".msh":
        from fem_ks.mesh.read import read_msh_bytes  # it loads SciPy

        try:
            script.files[main := "model.msh"] = read_msh_bytes(path)
        except (InputError, OSError) as error:
            raise InputError(f"cannot use the model {path}: {error}") from None
    else:
        raise InputError(f"{path} is not a model that can be read; give a .geo, .step or .msh file")
    with (model := DeviceModel(path, script, main, conductors, dielectrics)).open():
        return model


def _merge(gmsh: Any, path: Path) -> None:
    """The parser must run to the end, or the rest of its line would start the next script."""
    gmsh.parser.clear()
    gmsh.option.setNumber("General.AbortOnError", 0)
    gmsh.logger.start()
    try:
        gmsh.merge(str(path))
    finally:
        errors = [each for each in gmsh.logger.get() if each.startswith("Error")]
        gmsh.logger.stop()
        gmsh.option.setNumber("General.AbortOnError", 2)
        if errors:
            raise Exception(errors[0].removeprefix("Error: "))


def _list_names(gmsh: Any) -> dict[str, list[Entity]]:
    """The physical groups, by name or else by number. With none, as in STEP, the entities' own."""
    model, names = gmsh.model, defaultdict[str, list[Entity]](list)
    for dim, tag in [*model.getPhysicalGroups(2), *model.getPhysicalGroups(3)]:
        entities = [(dim, abs(int(each))) for each in model.getEntitiesForPhysicalGroup(dim, tag)]
        names[model.getPhysicalName(dim, tag) or str(tag)] += entities
    for dim, tag in () if names else [*model.getEntities(2), *model.getEntities(3)]:
        names[f"{'surface' if dim == 2 else 'volume'}{tag}"].append((dim, tag))
        if label := model.getEntityName(dim, tag).rpartition("/")[2]:
            names[label].append((dim, tag))
    return {name: entities for name, entities in names.items() if entities}


def _join_volumes(gmsh: Any, names: dict[str, list[Entity]]) -> dict[str, list[Entity]]:
    """Cut OpenCASCADE's shapes where they touch or overlap, and give the names of the pieces."""
    occ = gmsh.model.occ
    if not (volumes := occ.getEntities(3)):
        return names
    # A face of a volume has no pieces of its own in the answer, but its copy has.
    faces = sorted({x for own in names.values() for x in own} & {*occ.getEntities(2)})
    copies = [each for face in faces for each in occ.copy([face])]
    pieces = dict(zip([*volumes, *faces], occ.fragment(volumes, copies)[1], strict=False))
    occ.synchronize()
    return {name: [y for x in own for y in pieces.get(x, [x])] for name, own in names.items()}
