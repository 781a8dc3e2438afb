"""Objects of the user's, such as a formula's functions, stored with their code.

What comes from an installed package is stored by name. The user's own modules may not
be there when the file is opened, so nothing of theirs is.
"""

import dis
import functools
import importlib
import io
import pickle
import sys
import sysconfig
import threading
from collections.abc import Collection
from types import CodeType, ModuleType
from typing import Any

from spatialnl.exceptions import InputError

_PYTHON = "{}.{}".format(*sys.version_info)
_STANDARD_LIBRARY = sysconfig.get_path("stdlib")
_CACHED = type(functools.cache(abs))
#: cloudpickle's list of modules to store by value belongs to the process.
_lock = threading.RLock()


def is_own(module: ModuleType | None) -> bool:
    """Whether this is a module of the user's, and not an installed one."""
    # Reading an attribute of a lazy module in the usual way would load it.
    facts = (
        object.__getattribute__(module, "__dict__")
        if issubclass(type(module), ModuleType)
        else {}
    )
    path, package = facts.get("__file__"), facts.get("__package__") or ""
    if not isinstance(path, str) or package.split(".")[0] == "spatialnl":
        return False
    installed = "-packages" in path or path.startswith(_STANDARD_LIBRARY)
    return not installed and path.endswith(".py")


def freeze(name: str, value: Any, attributes: Collection[str] = ()) -> dict[str, Any]:
    """`value` as bytes, with what is needed to find it under another Python.

    Of a module of the user's, only its `attributes` are kept.
    """
    home = getattr(value, "__module__", "__main__")
    if is_own(value):
        module, home, value = value, "__main__", ModuleType(value.__name__ + " (saved)")
        vars(value).update({a: v for a, v in vars(module).items() if a in attributes})
    try:
        whole, lazy = _dumps(value, own_by_value=True)
    except Exception as error:
        try:
            # By name it still reaches a worker process, though `save` refuses it.
            whole, lazy = _dumps(value, own_by_value=False)
        except Exception:
            raise InputError(_refusal(name, str(error))) from error
    has_code = b"_make_function" in whole
    return {
        "python": _PYTHON,
        "whole": whole,
        "home": home if has_code else None,
        "imports": lazy,
    }


def _refusal(name: str, cause: str) -> str:
    return (
        f"The model uses {name}, which cannot be saved ({cause}). Compute what it "
        "gives as a plain column of the data, and refit."
    )


def _dumps(value: Any, own_by_value: bool) -> tuple[bytes, list[str]]:
    """The pickle, and the modules that the functions in it import when called."""
    import cloudpickle

    imports: set[str] = set()

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, obj: Any) -> Any:
            if isinstance(obj, CodeType):
                steps = dis.get_instructions(obj)
                imports.update(s.argval for s in steps if s.opname == "IMPORT_NAME")
            if isinstance(obj, _CACHED) and is_own(sys.modules.get(obj.__module__)):
                return functools.partial, (obj.__wrapped__,)
            return super().reducer_override(obj)

    with _lock:
        listed = cloudpickle.list_registry_pickle_by_value()
        modules = {
            name: module
            for name, module in list(sys.modules.items())
            if own_by_value
            and is_own(module)
            and module.__name__ == name
            and name not in listed
        }
        try:
            for module in modules.values():
                cloudpickle.register_pickle_by_value(module)
            Pickler(file := io.BytesIO(), protocol=4).dump(value)
        finally:
            for module in modules.values():
                cloudpickle.unregister_pickle_by_value(module)
    return file.getvalue(), sorted(imports)


def check_portable(name: str, frozen: dict[str, Any]) -> None:
    """Refuse what would open only where the user's own modules can be imported."""

    def require_installed(module: str) -> None:
        if module == "__main__" or not module or is_own(sys.modules.get(module)):
            raise InputError(_refusal(name, f"it needs your module {module or '.'}"))

    class Unpickler(pickle.Unpickler):
        def find_class(self, module: str, member: str) -> Any:
            require_installed(module)
            return super().find_class(module, member)

    for module in frozen["imports"]:
        require_installed(module)
    Unpickler(io.BytesIO(frozen["whole"])).load()


class _Unpickler(pickle.Unpickler):
    """The user's code may name one of ours by the module that it was in."""

    def find_class(self, module: str, member: str) -> Any:
        try:
            return super().find_class(module, member)
        except ImportError, AttributeError:
            if not module.startswith("spatialnl."):
                raise
            return super().find_class("spatialnl", member)


def thaw(name: str, frozen: dict[str, Any]) -> Any:
    """The inverse of `freeze`."""
    if frozen["home"] is None or frozen["python"] == _PYTHON:
        return _Unpickler(io.BytesIO(frozen["whole"])).load()
    # Byte code does not carry over to another Python.
    for home in (frozen["home"], "__main__"):
        try:
            return getattr(importlib.import_module(home), name)
        except ImportError, AttributeError:
            continue
    raise InputError(
        f"Your {name} was saved under Python {frozen['python']}, whose byte code this "
        "Python cannot run. Define it by that name in your script before loading."
    )
