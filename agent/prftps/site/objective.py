"""Finds and calls a site's own function, which only the site can name."""

import importlib
import importlib.machinery
import importlib.util
import sys
import sysconfig
import traceback
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from prftps.errors import InputError

_OURS = ("__main__", "prftps", "prftps_coordinator", "prftps_studies", "prftps_lab")


def forget_own_code(objective: str) -> None:
    """Forget the site's own modules.

    Python imports a module once, and an agent outlives edits to the objective and to its helpers.
    Installed libraries and compiled packages stay loaded, so a change to one needs a restart of the agent.
    """
    files = {name: Path(text) for name, module in sys.modules.copy().items() if (text := _file_of(module))}
    compiled = tuple(importlib.machinery.EXTENSION_SUFFIXES)  # these cannot be loaded twice
    kept = {*_OURS, *(name.partition(".")[0] for name, file in files.items() if file.name.endswith(compiled))}
    named, standard = objective.rpartition(":")[0], sysconfig.get_path("stdlib")
    for name, file in files.items():
        package = name.partition(".")[0]
        is_library = file.is_relative_to(standard) or {"site-packages", "dist-packages"} & set(file.parts)
        is_helper = package not in kept and (package == named.partition(".")[0] or not is_library)
        if is_helper or (name == named and name not in _OURS):
            del sys.modules[name]
    sys.dont_write_bytecode = True  # it would outlast an edit of equal length within the same second
    importlib.invalidate_caches()
    source_of.cache_clear()


def _file_of(module: object) -> str | None:
    """Find a module's file without asking for an attribute, which would wake one that loads lazily."""
    return vars(module).get("__file__") if hasattr(module, "__dict__") else None


def load_objective(objective: str, flag: str = "--objective") -> Callable[..., Any]:
    """Import the function that MODULE:FUNCTION names. `flag` is where the user gave that."""
    return partial(_guarded, objective, _guarded(f"importing {objective}", _import, objective, flag))


@cache
def source_of(objective: str) -> Path | None:
    module, _, function = objective.rpartition(":")
    if not (module and function):
        raise InputError(f"{objective!r} is not an objective: write MODULE:FUNCTION, such as sensors:misfit")
    if module.endswith(".py"):
        return Path(module)
    _import_from(Path.cwd())
    found = _guarded(f"finding {module}", importlib.util.find_spec, module)
    if found is None:
        raise InputError(f"there is no module {module!r} here or installed: check --objective")
    return Path(found.origin) if found.has_location else None


def _import_from(folder: Path) -> None:
    """Add a folder to the path, last, so that a site's file cannot shadow a library imported later."""
    if str(folder) not in sys.path:
        sys.path.append(str(folder))


def _import(objective: str, flag: str) -> Any:
    name, _, function = objective.rpartition(":")
    module = _run_file(name) if name.endswith(".py") else importlib.import_module(name)
    if not callable(found := getattr(module, function, None)):
        raise InputError(f"{name} has no function {function!r}: check {flag}")
    return found


def _run_file(name: str) -> ModuleType:
    """Run a file as a new module. It gets its own name if that is free, as `multiprocessing` needs."""
    file = Path(name).resolve()
    code = compile(file.read_bytes(), name, "exec")
    _import_from(file.parent)
    module = ModuleType(file.stem)
    module.__file__ = str(file)
    if _is_imported_as(file.stem, file):
        sys.modules[file.stem] = module
    exec(code, vars(module))
    return module


def _is_imported_as(name: str, file: Path) -> bool:
    if name in sys.modules:
        origin = _file_of(sys.modules[name])
    else:
        found = importlib.util.find_spec(name) if name.isidentifier() else None
        origin = found.origin if found else None
    return origin is not None and Path(origin).resolve() == file


def _guarded(doing: str, call: Callable[..., Any], *arguments: object) -> Any:
    """Call the site's code, and say where it failed. Its exception's text could hold private values."""
    try:
        return call(*arguments)
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        if isinstance(error, ArithmeticError) and isinstance(arguments[0], np.ndarray):
            raise  # the solver backtracks
        frames = traceback.extract_tb(error.__traceback__)[1:]
        own = [
            frame for frame in frames if "site-packages" not in frame.filename and frame.filename[0] != "<"
        ]
        place = f" at {own[-1].filename}, line {own[-1].lineno}" if own else ""
        safe = f" ({error})" if isinstance(error, SyntaxError | ImportError | NameError) or not frames else ""
        raise InputError(f"{doing} raised {type(error).__name__}{safe}{place}: fix that code") from None
