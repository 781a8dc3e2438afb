"""Save and load models and results, in a versioned format.

A saved object is a pickle of one call to `restore`, so this module's path and that
function's name are part of the format. Its arguments are the format's version and the
encoded state, which since format 6 is sealed with a checksum.
"""

import dataclasses
import errno
import inspect
import io
import operator
import os
import pickle
import pkgutil
import re
import shutil
import uuid
from pathlib import Path
from typing import Any

import numpy as np

from spatialnl.base.estimate import Estimate, Smoothing
from spatialnl.base.protocols import (
    AnyModel,
    AnyResults,
)
from spatialnl.design.effects.layout import Layout
from spatialnl.design.endogenous import endogenous_variables
from spatialnl.design.formula.parsing import parse, quote
from spatialnl.design.formula.tlag import variables_by_term
from spatialnl.design.history import History, Start
from spatialnl.design.panel.saved_rows import restore_rows, rows_to_save
from spatialnl.design.sample import Sample
from spatialnl.exceptions import InputError, silenced
from spatialnl.saving import code
from spatialnl.saving.codec import Codec, Named
from spatialnl.saving.seal import seal, unseal
from spatialnl.utils.status import watched
from spatialnl.version import VERSION
from spatialnl.weights.matched import Weights

FORMAT_VERSION = 6
#: The first format with a checksum.
_FIRST_SEALED = 6
#: Our own model classes, by the names that files know them by.
MODELS: dict[str, type] = {}
CODEC = Codec(Estimate, Smoothing, Sample, Layout, History, Start, Weights)


def register(kind: Any) -> None:
    """Make one of our model classes, and its record, known to saved files."""
    MODELS[kind.__name__] = kind
    if kind.details_class:
        CODEC.records[kind.details_class.__name__] = kind.details_class


def reduce(model: AnyModel, results: AnyResults | None = None) -> tuple[Any, ...]:
    """The value of ``__reduce__`` for a model, or for its results."""
    return restore, (FORMAT_VERSION, seal(FORMAT_VERSION, encode(model, results)))


def encode(model: AnyModel, results: AnyResults | None = None) -> Any:
    """All that is saved of a model, or of its results, as nested built-ins."""
    sample = model.sample
    words = re.findall(r"\w+", f"{sample.formula} {model.options}")
    namespace = {k: Named(k, v, words) for k, v in sample.namespace.items()}
    state = {
        "version": VERSION,
        "model": _describe_class(type(model)),
        "sample": dataclasses.replace(sample, namespace=namespace),
        "rows": rows_to_save(sample),
        "options": model.options,
        "estimate": None if results is None else results.estimate,
        "check": None if results is None else _fingerprint(results),
    }
    return CODEC.encode(state)


def duplicate(
    model: AnyModel, results: AnyResults | None = None, deep: bool = False
) -> Any:
    """A copy of a model, or of its results, that shares nothing that a fit reads.

    Unlike a loaded one, it has all the columns of the user's frame; if `deep`, a copy.
    """
    state = CODEC.decode(encode(model, results)) | {"model": type(model), "rows": None}
    sample = state["sample"]
    sample.share_given(model.sample)
    if deep and sample.given is not None:
        sample.given = sample.given.copy()
    return _rebuild(FORMAT_VERSION, state)


def _describe_class(kind: type) -> str | dict[str, Any]:
    """Ours by name. Another by its path, with its code in case that is gone."""
    if MODELS.get(kind.__name__) is kind:
        return kind.__name__
    try:
        frozen = code.freeze(kind.__name__, kind)
    except InputError:
        frozen = None
    return {"path": f"{kind.__module__}:{kind.__qualname__}", "code": frozen}


def _find_class(saved: Any) -> Any:
    if isinstance(saved, str):
        return MODELS[saved]
    if isinstance(saved, type):
        return saved
    try:
        return pkgutil.resolve_name(saved["path"])
    except ImportError, AttributeError, ValueError:
        if saved["code"] is None:
            raise InputError(f"Define {saved['path']} before loading.") from None
        return code.thaw(saved["path"].split(":")[1], saved["code"])


def restore(version: int, encoded: Any) -> Any:
    """Rebuild what `reduce` stored. Nothing is estimated again."""
    if version > FORMAT_VERSION:
        raise InputError(
            f"This file has format version {version}, and this spatialnl reads up to "
            f"{FORMAT_VERSION}. Upgrade spatialnl."
        )
    # The version itself may be what was damaged.
    if version >= _FIRST_SEALED or isinstance(encoded, bytes):
        encoded = unseal(version, encoded)
    return _rebuild(version, CODEC.decode(encoded))


def _rebuild(version: int, state: dict[str, Any]) -> Any:
    """The model of a decoded state, or its results if the state has an estimate."""
    sample, kind = state["sample"], _find_class(state["model"])
    if rows := state.get("rows"):
        restore_rows(sample, rows)
    # The fields that formats 3 to 5 added have defaults, which suit the earlier ones.
    if version == 1:
        _from_format_1(state, kind)
    if version <= 3:
        _from_format_3(state)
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
            "function in its formula has changed, or is random. Restore that function, "
            "or make its term a column of the data and refit."
        )
    return results


def _from_format_1(state: dict[str, Any], kind: Any) -> None:
    """There the namespace is frozen apart, and records are loose keys of `extra`."""
    sample, estimate = state["sample"], state["estimate"]
    sample.namespace = {k: code.thaw(k, v) for k, v in sample.namespace.items()}
    taken = inspect.signature(kind).parameters
    state["options"] |= {k: v for k, v in kind.format_1_options.items() if k in taken}
    if estimate is None or kind.details_class is None:
        return
    for slot, record in (("smoothing", Smoothing), ("details", kind.details_class)):
        names = [f.name for f in dataclasses.fields(record) if f.name in estimate.extra]
        if names:
            setattr(estimate, slot, record(**{n: estimate.extra.pop(n) for n in names}))


def _from_format_3(state: dict[str, Any]) -> None:
    """There all labels of `groups` were clusters, and all of "x + x:g" endogenous."""
    sample = state["sample"]
    if formula := sample.layout.endogenous:
        columns = sample.frame.columns
        named = set().union(*variables_by_term(parse(formula).lhs_termlist, columns))
        lost = named - endogenous_variables(formula, columns)
        formula = " + ".join([*sorted(map(quote, lost)), formula])
        sample.layout = dataclasses.replace(sample.layout, endogenous=formula)
    if estimate := state["estimate"]:
        estimate.version = "0.1.0"
        keywords = estimate.options.get("cov_kwds") or {}
        if "groups" in keywords:
            estimate.clusters = int(keywords["groups"].max(axis=0).min()) + 1


def _fingerprint(results: AnyResults) -> Any:
    fitted = results.fittedvalues.to_numpy()
    return fitted[:: len(fitted) // 50 + 1]


@dataclasses.dataclass
class _Saved:
    """Pickles as the results would, from a state that is already sealed."""

    sealed: bytes

    def __reduce__(self) -> tuple[Any, ...]:
        return restore, (FORMAT_VERSION, self.sealed)


def save(results: AnyResults, target: Any) -> None:
    """Write to an open file, or replace a path only once the new file is whole."""
    encoded = encode(results.model, results)
    for name, frozen in CODEC.code_in(encoded):
        code.check_portable(name, frozen)
    sealed = seal(FORMAT_VERSION, encoded)
    try:
        restore(FORMAT_VERSION, sealed)
    except Exception as error:
        raise InputError(
            f"These results were not saved, since they would not load: {error}"
        ) from error
    payload = pickle.dumps(_Saved(sealed), protocol=4)
    if hasattr(target, "write"):
        target.write(payload)
    else:
        _write(Path(target).resolve(), payload)


def _write(path: Path, payload: bytes) -> None:
    """Write a draft beside `path` and rename it, where ``open`` could write there."""
    if path.exists() and not path.is_file():
        # A rename would put a plain file in the place of a pipe or a device.
        path.write_bytes(payload)
        return
    # A rename asks only the folder's leave, so the file's own must be checked.
    if path.exists() and not os.access(path, os.W_OK):
        message = "The file is read-only. Make it writable, or save under another name"
        raise PermissionError(errno.EACCES, message, str(path))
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


class _Reader(pickle.Unpickler):
    """Counts the calls of `restore`, to tell its errors from those of the pickle."""

    named = begun = ended = 0

    def find_class(self, module: str, member: str) -> Any:
        found = super().find_class(module, member)
        self.named += found is restore
        return self._restore if found is restore else found

    def _restore(self, version: int, encoded: Any) -> Any:
        version = operator.index(version)
        self.begun += 1
        restored = restore(version, encoded)
        self.ended += 1
        return restored


@watched
def load(fname: Any) -> Any:
    """Read results that ``save()`` wrote.

    The file is a pickle, and loading one can run any code: load only files that
    you trust. A file that was damaged since it was written is refused.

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
    reader = _Reader(io.BytesIO(payload))
    refusal = f"{fname} is damaged or cut short, or was not written by save()"
    try:
        loaded = reader.load()
    except Exception as error:
        if reader.begun > reader.ended:
            raise
        raise InputError(f"{refusal} ({error}).") from error
    if reader.named and not reader.ended:
        raise InputError(f"{refusal}.")
    return loaded
