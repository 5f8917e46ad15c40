"""Which of a user's own files their class depends on."""

import ast
import importlib.util
import inspect
import site
import sys
import sysconfig
from collections.abc import Iterable, Iterator
from contextlib import suppress
from importlib.machinery import PathFinder
from pathlib import Path

_NOT_THE_USERS = (
    *(Path(sysconfig.get_path(name)).resolve() for name in ("stdlib", "platstdlib", "purelib", "platlib")),
    *(Path(folder).resolve() for folder in (*site.getsitepackages(), site.getusersitepackages())),
    Path(__file__).resolve().parents[1],
)


def imported_files(file: Path, package: str = "") -> dict[str, Path]:
    """The user's modules that a file imports, itself or through them, by name. Nothing is run to find them.

    An import counts wherever it stands, and so does `import_module` of a literal name. Installed packages do not.
    """
    found: dict[str, Path] = {}
    waiting = [(file, package)]
    while waiting:
        for name, path in files_of(_names_in(*waiting.pop())).items():
            if name not in found and path != file:
                found[name] = path
                waiting.append((path, name if path.stem == "__init__" else name.rpartition(".")[0]))
    return found


def files_of(names: Iterable[str]) -> dict[str, Path]:
    """The source files of these modules and of their packages, as far as they are the user's."""
    found = {}
    for name in names:
        parts, search = name.split("."), None
        for depth in range(1, len(parts) + 1):
            own = ".".join(parts[:depth])
            spec = getattr(sys.modules.get(own), "__spec__", None) or PathFinder.find_spec(parts[depth - 1], search)
            if spec is None or own == "__main__":
                break
            if spec.has_location and spec.origin:
                if any(map(Path(spec.origin).resolve().is_relative_to, _NOT_THE_USERS)):
                    break
                found[own] = Path(spec.origin).resolve()
            search = list(spec.submodule_search_locations or ())
    return found


def modules_behind(values: Iterable[object]) -> list[str]:
    """The names of these modules, and of the modules that these classes and functions come from."""
    names = (x.__name__ if inspect.ismodule(x) else getattr(x, "__module__", None) for x in values)
    return [name for name in names if isinstance(name, str)]


def _names_in(file: Path, package: str) -> Iterator[str]:
    with suppress(OSError, SyntaxError, ValueError):  # a compiled module has no imports to read
        for node in ast.walk(ast.parse(file.read_bytes())):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and (package or not node.level):
                with suppress(ImportError):
                    module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
                    yield from (f"{module}.{alias.name}" for alias in node.names)
            elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith(("import_module", "__import__")):
                yield from (x.value for x in node.args[:1] if isinstance(x, ast.Constant) and isinstance(x.value, str))
