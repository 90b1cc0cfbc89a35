"""Hold arguments to the types, shapes and bounds that a C header declares; see kernels.h."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import cffi
import numpy as np

_DTYPES = {"double": np.float64, "float": np.float32, "Int": np.int64}
_STRUCT = re.compile(r"^typedef struct \{(?P<body>[^}]*);\s*\} (?P<name>\w+);", re.M)
_FUNCTION = re.compile(r"^void (?P<name>\w+)\((?P<body>[^;]*)\);", re.M)
_PARAMETER = re.compile(
    r"\s*(?P<const>const )?(?P<type>\w+) \(?(?P<stars>\*const \*|\*?)(?P<name>\w+)[])\[\d]*"
    r"( /\* (?P<shape>\S*\])? ?(< (?P<bound>\S+))? \*/)?"
)
_COUNTS = {"components": (1, 4), "ingredients": (1, 4, 5), "parts": (1, 2), "spins": (1, 2)}


@dataclass(frozen=True)
class _Length:
    """A name, any fields of it, and a number to add: ``basis.quadrature.cells+1``."""

    name: str
    fields: tuple[str, ...]
    extra: int

    @classmethod
    def parse(cls, text: str) -> "_Length":
        path, _, extra = ("+" + text if text.isdecimal() else text).partition("+")
        name, *fields = path.split(".")
        return cls(name, tuple(fields), int(extra or 0))

    def resolve(self, known: dict[str, Any], seen: int) -> int:
        """Give its value. A name that has none yet takes what was seen."""
        if self.name in ("", "*"):
            return seen if self.name else self.extra
        value = known.setdefault(self.name, seen - self.extra)
        for field in self.fields:
            value = getattr(getattr(value, "pointer", value), field)
        return value + self.extra


class _Parameter:
    """An argument of a function, or a field of a struct."""

    def __init__(self, text: str) -> None:
        match = _PARAMETER.fullmatch(text)
        assert match, f"cannot read the declaration {text!r}"
        self.name, self._type, self._is_output = match["name"], match["type"], not match["const"]
        self._stars, self._dtype = match["stars"].count("*"), _DTYPES.get(match["type"])
        self._shape = [_Length.parse(x) for x in re.findall(r"\[(.*?)\]", match["shape"] or "")]
        self._bound = _Length.parse(match["bound"]) if match["bound"] else None
        self._text = " ".join(text.split())
        self.is_pointer, self.is_list = self._stars > 0, self._stars == 2
        self.is_array = self._stars == 1 and self._dtype is not None
        self.has_bound = self._bound is not None

    def convert(self, ffi: cffi.FFI, known: dict[str, Any]) -> Any:
        """Give its value as cffi takes it, and note the lengths that it fixes."""
        value = known[self.name]
        if self._stars == 2:
            self._check_shape((len(value),), self._shape[:1], known)
            items = [self._point_to(ffi, item, self._shape[1:], known) for item in value]
            return ffi.new(f"{self._type} *[]", items)
        converted = self._point_to(ffi, value, self._shape, known) if self._stars else value
        if self._bound and np.size(value):
            bound = self._bound.resolve(known, 0)
            if np.min(value) < 0 or np.max(value) >= bound:
                raise TypeError(f"{self._text} has an entry that is not from 0 to {bound - 1}")
        if (counts := _COUNTS.get(self.name)) and value not in counts:
            raise TypeError(f"a field has {' or '.join(map(str, counts))} components, not {value}")
        return converted

    def _point_to(
        self, ffi: cffi.FFI, value: Any, shape: list[_Length], known: dict[str, Any]
    ) -> Any:
        if self._dtype is None:
            if ffi.typeof(value.pointer) != ffi.typeof(f"{self._type} *"):
                raise TypeError(f"{self._text} got {value.pointer}")
            return value.pointer
        if not (isinstance(value, np.ndarray) and value.dtype == self._dtype):
            raise TypeError(f"{self._text} got {getattr(value, 'dtype', type(value))}")
        if not value.flags.c_contiguous or (self._is_output and not value.flags.writeable):
            raise TypeError(f"{self._text} got an array that is not contiguous, or is read-only")
        self._check_shape(value.shape, shape, known)
        return ffi.cast("void *", ffi.from_buffer(value))

    def _check_shape(
        self, seen: tuple[int, ...], shape: list[_Length], known: dict[str, Any]
    ) -> None:
        wanted = tuple(length.resolve(known, n) for length, n in zip(shape, seen, strict=False))
        if wanted != seen or len(shape) != len(seen):
            raise TypeError(f"{self._text} got the shape {seen}, where {wanted} would fit")


class Declaration:
    """A function's arguments, or a struct's fields."""

    def __init__(self, body: str) -> None:
        self.parameters = [_Parameter(text) for text in re.split("[,;]", body)]
        self._names = {parameter.name for parameter in self.parameters}

    def convert(self, ffi: cffi.FFI, values: Mapping[str, Any]) -> list[Any]:
        """Check values, and give them in order as cffi takes them. The caller keeps them alive."""
        if unknown := values.keys() - self._names:
            raise TypeError(f"no such parameter: {', '.join(unknown)}")
        known = dict(values)
        pointers = {p.name: p.convert(ffi, known) for p in self.parameters if p.is_pointer}
        return [
            pointers[p.name] if p.is_pointer else p.convert(ffi, known) for p in self.parameters
        ]


class Call:
    """A function that checks its arguments only if they are unlike any that it has seen.

    Thousands of calls on small blocks would otherwise spend more time in checks than in C.
    """

    def __init__(self, ffi: cffi.FFI, function: Any, declaration: Declaration) -> None:
        self._ffi, self._function, self._declaration = ffi, function, declaration
        parameters = declaration.parameters
        self._arrays = [(i, each.name) for i, each in enumerate(parameters) if each.is_array]
        # A bound on the entries has to be checked each time.
        self._remembers = not any(each.has_bound or each.is_list for each in parameters)
        self._void = ffi.typeof("void *")

    def __call__(self, values: Mapping[str, Any]) -> None:
        # What was checked is kept with a struct, so that it lives no longer than the sizes in that.
        owners = [each for each in values.values() if hasattr(each, "checked")]
        if not (self._remembers and len(owners) == 1):
            self._function(*self._declaration.convert(self._ffi, values))
            return
        key = (self, *values, *map(_describe, values.values()))
        if (arguments := owners[0].checked.get(key)) is None:
            arguments = owners[0].checked[key] = self._declaration.convert(self._ffi, values)
        else:
            cast, share = self._ffi.cast, self._ffi.from_buffer
            for index, name in self._arrays:
                arguments[index] = cast(self._void, share(values[name]))
        self._function(*arguments)


def _describe(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.shape, value.dtype, value.flags.num
    return None if hasattr(value, "checked") else value


def read_declarations(header: str) -> dict[str, Declaration]:
    """Give a header's structs and functions, by name."""
    matches = [*_STRUCT.finditer(header), *_FUNCTION.finditer(header)]
    return {match["name"]: Declaration(match["body"]) for match in matches}
