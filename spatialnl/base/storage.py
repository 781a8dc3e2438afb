"""Save and load models and results, in a versioned format.

A saved object is a pickle of one call to `restore`, so this module's path and that
function's name are part of the format.
"""

import dataclasses
import importlib
import os
import pickle
import shutil
import sys
import sysconfig
import uuid
from pathlib import Path
from typing import Any

import numpy as np

from spatialnl.base.codec import decode, encode
from spatialnl.exceptions import InputError, silenced

FORMAT_VERSION = 1
_PYTHON = "{}.{}".format(*sys.version_info)


def reduce(model: Any, results: Any = None) -> tuple[Any, ...]:
    """The value of ``__reduce__`` for a model, or for its results."""
    kind, sample = type(model), model.sample
    frozen = {name: _freeze(name, value) for name, value in sample.namespace.items()}
    state = {
        "model": kind.__name__ if kind.__module__.startswith("spatialnl.") else kind,
        "sample": dataclasses.replace(sample, namespace=frozen),
        "options": model.options,
        "estimate": None if results is None else results.estimate,
        "check": None if results is None else _fingerprint(results),
    }
    return restore, (FORMAT_VERSION, encode(state))


def restore(version: int, encoded: Any) -> Any:
    """Rebuild what `reduce` stored. Nothing is estimated again."""
    if version > FORMAT_VERSION:
        raise InputError(
            f"This file has format version {version}, and this spatialnl reads up to "
            f"{FORMAT_VERSION}. Upgrade spatialnl."
        )
    state = decode(encoded)
    sample, kind = state["sample"], state["model"]
    sample.namespace = {k: _thaw(k, v) for k, v in sample.namespace.items()}
    if isinstance(kind, str):
        kind = getattr(importlib.import_module("spatialnl"), kind)
    # Its warnings were raised when it was first built.
    with silenced():
        model = kind(sample, **state["options"])
    if state["estimate"] is None:
        return model
    results = model.results_class(model, state["estimate"])
    slack = 1e-6 * np.abs(state["check"]).max()
    if not np.allclose(_fingerprint(results), state["check"], rtol=0, atol=slack):
        raise InputError(
            "The saved model no longer gives the fitted values it was saved with: a "
            "function in its formula has changed. Restore that function, or refit."
        )
    return results


def _fingerprint(results: Any) -> Any:
    fitted = results.fittedvalues.to_numpy()
    return fitted[:: len(fitted) // 50 + 1]


def _freeze(name: str, value: Any) -> dict[str, Any]:
    """An object from the caller's scope, with the code of their own functions."""
    import cloudpickle

    module = sys.modules.get(getattr(value, "__module__", None) or "")
    path = getattr(module, "__file__", None) or ""
    installed = "-packages" in path or path.startswith(sysconfig.get_path("stdlib"))
    own = bool(path) and not installed and module is not sys.modules["__main__"]
    own = own and value.__module__ not in cloudpickle.list_registry_pickle_by_value()
    try:
        if own:
            cloudpickle.register_pickle_by_value(module)
        frozen = {"python": _PYTHON, "whole": cloudpickle.dumps(value, protocol=4)}
    except Exception as error:
        raise InputError(
            f"The formula uses {name}, which cannot be saved ({error}). Compute that "
            "term as a column of the data, and refit."
        ) from error
    finally:
        if own:
            cloudpickle.unregister_pickle_by_value(module)
    has_code = b"_make_function" in frozen["whole"]  # type: ignore[operator]
    return frozen | {
        "home": getattr(value, "__module__", "__main__") if has_code else None
    }


def _thaw(name: str, frozen: dict[str, Any]) -> Any:
    if frozen["home"] is None or frozen["python"] == _PYTHON:
        return pickle.loads(frozen["whole"])
    # Byte code does not carry over to another Python.
    for home in (frozen["home"], "__main__"):
        try:
            return getattr(importlib.import_module(home), name)
        except (ImportError, AttributeError):
            continue
    raise InputError(
        f"The formula's function {name} was saved under Python {frozen['python']}. "
        "Define it by that name in your script before loading, or use that Python."
    )


def save(results: Any, target: Any) -> None:
    """Write to an open file, or replace a path only once the new file is whole."""
    payload = pickle.dumps(results, protocol=4)
    if hasattr(target, "write"):
        target.write(payload)
        return
    path = Path(target).resolve()
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}")
    try:
        with open(draft, "wb") as file:
            file.write(payload)
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, draft)
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def load(fname: Any) -> Any:
    """Read results that ``save()`` wrote.

    The file is a pickle, and loading one can run any code: load only files that
    you trust.

    Parameters
    ----------
    fname : path or binary file

    Examples
    --------
    >>> import io
    >>> file = io.BytesIO()
    >>> sar.save(file)
    >>> snl.load(io.BytesIO(file.getvalue())).params.equals(sar.params)
    True
    """
    payload = fname.read() if hasattr(fname, "read") else Path(fname).read_bytes()
    try:
        return pickle.loads(payload)
    except (pickle.UnpicklingError, EOFError) as error:
        raise InputError(
            f"{fname} is cut short, or was not written by save() ({error})."
        ) from error
