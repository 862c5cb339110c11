"""Saved models: a zip file with ``model.json`` and an ``arrays/<n>.npy`` for each array.

Every release reads every earlier format version, through the migration in ``core._state``.
"""

import importlib
import io
import json
import os
import stat
import uuid
import zipfile
import zlib
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import sklearn
from sklearn.base import BaseEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

import choicemodels
from choicemodels.core import StructuralEstimator
from choicemodels.core._formula_syntax import formula_in, formula_usage
from choicemodels.core._state import FORMAT_VERSION, VERSION_KEY, to_plain
from choicemodels.core._warnings import warn
from choicemodels.workflow._codec import Decoder, Encoder
from choicemodels.workflow._unwrap import unwrap

_FORMAT = "choicemodels"
# The attributes of nearest-neighbour, kernel and support-vector steps that keep training rows.
_TRAINING_ROWS = ("_fit_X", "X_fit_", "X_train_", "support_vectors_", "component_indices_")


class _ModelEncoder(Encoder):
    """Adds estimators, model descriptions and placeholders for the user's own functions."""

    def __init__(self) -> None:
        super().__init__()
        self.functions: dict[str, Any] = {}

    def other(self, value: Any, name: str) -> dict[str, Any]:
        cls = type(value)
        if isinstance(value, StructuralEstimator):
            ours = getattr(choicemodels, cls.__name__, None) is cls
            state = {
                k: v
                for k, v in to_plain(vars(value)).items()
                if k.endswith("_") or k in ("_layout", "_report")
            }
            parts = [cls.__name__ if ours else cls, value.get_params(deep=False), state]
            return {"estimator": self.encode(parts, cls.__name__)}
        if hasattr(value, "_to_spec") and not isinstance(value, type):
            return {"description": self.encode(list(value._to_spec()), name)}
        if isinstance(value, BaseEstimator) and cls.__module__.startswith("sklearn."):
            if hasattr(value, "best_estimator_"):
                return self.encode(value.best_estimator_, name)
            if isinstance(value, Pipeline):
                return {"pipeline": self.encode(list(value.steps), name)}
            if any(getattr(value, kept, None) is not None for kept in _TRAINING_ROWS):
                warn(
                    f"The step {cls.__name__} keeps rows of its training data, and they are "
                    "written into this file. Treat the file as you would the data.",
                    UserWarning,
                )
            package = cls.__module__.split(".")[1]
            return {"sklearn": self.encode([package, cls.__name__, value.__getstate__()], name)}
        # What a step learnt in fit is not a function that the user could give back.
        if callable(value) and not name.endswith("_"):
            key, count = name, 1
            while self.functions.setdefault(key, value) is not value:
                key, count = f"{name}_{count + 1}", count + 1
            return {"function": key}
        return super().other(value, name)


class _ModelDecoder(Decoder):
    """Builds only this package's public classes, and scikit-learn's estimators."""

    def __init__(
        self, arrays: list[np.ndarray], functions: Mapping[str, Any], version: int
    ) -> None:
        super().__init__(arrays)
        self.version = version
        self.functions = functions

    def other(self, kind: str, content: Any) -> Any:
        if kind == "function":
            return self.functions[content]
        parts = self.decode(content)
        if kind == "estimator":
            cls, arguments, state = parts
            cls = getattr(choicemodels, cls) if isinstance(cls, str) else cls
            model = _require_subclass(cls, StructuralEstimator)(**arguments)
            model.__setstate__({**state, VERSION_KEY: self.version})
            _require_given_functions(model, self.functions)
            return model
        if kind == "description":
            dynamic = importlib.import_module("choicemodels.dynamic")
            return getattr(dynamic, dynamic.__all__[dynamic.__all__.index(parts[0])])(**parts[1])
        if kind == "pipeline":
            return Pipeline(parts)
        if kind == "sklearn":
            package, name, state = parts
            if package not in sklearn.__all__:
                raise KeyError(package)
            cls = getattr(importlib.import_module(f"sklearn.{package}"), name)
            step = _require_subclass(cls, BaseEstimator).__new__(cls)
            step.__setstate__(state)
            return step
        return super().other(kind, content)


def _require_given_functions(model: StructuralEstimator, given: Mapping[str, Any]) -> None:
    """Refuse a formula that calls anything but the fixed functions and those given to `load`."""
    texts = [text for value in model.get_params().values() if (text := formula_in(value))]
    if hasattr(model, "_layout"):
        texts += list(model._layout.formulas)
    for text in texts:
        if unknown := set(formula_usage(text).functions) - set(given):
            raise ValueError(f"the formula {text!r} calls {sorted(unknown)}")


def _require_subclass(cls: Any, base: type) -> Any:
    if not (isinstance(cls, type) and issubclass(cls, base)):
        raise TypeError(f"{cls!r} is not a {base.__name__}")
    return cls


def _create_like(path: Path, replaced: Path) -> BinaryIO:
    """Open a new file that, from its first byte, is no more readable than the one it replaces."""
    if not replaced.exists():
        return open(path, "xb")
    old = replaced.stat()
    file = open(path, "xb", opener=lambda name, flags: os.open(name, flags, 0o600))  # noqa: SIM115
    mode = stat.S_IMODE(old.st_mode)
    if path.stat().st_gid != old.st_gid:
        try:
            os.chown(path, -1, old.st_gid)
        except OSError:
            mode &= ~stat.S_IRWXG  # Those rights were another group's.
    with suppress(OSError):  # Some file systems have no modes.
        path.chmod(mode)
    return file


def save(model: Any, path: str | os.PathLike[str]) -> None:
    """Write a fitted model to one file, without pickle.

    The file appears whole or not at all. Every later release of this package can read it.

    Parameters
    ----------
    model : estimator, pipeline or search
        A search is saved as its ``best_estimator_``. A pipeline's other steps must be
        scikit-learn's own, and are only as portable as scikit-learn makes them: it warns if its
        version has changed. Your own functions and classes are not stored; `load` asks for them.
    path : str or path
        The file to write or replace.
    """
    check_is_fitted(unwrap(model)[0])
    encoder = _ModelEncoder()
    encoded = encoder.encode(model, "model")
    document = {
        "format": _FORMAT,
        "version": FORMAT_VERSION,
        "written_by": choicemodels.__version__,
        "functions": list(encoder.functions),
        "n_arrays": len(encoder.arrays),
        "model": encoded,
    }
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"Cannot save to {path}: the folder {target.parent} does not exist."
        )
    partial = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with _create_like(partial, target) as file:
            with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
                archive.writestr("model.json", json.dumps(document, allow_nan=False))
                for number, array in enumerate(encoder.arrays):
                    with archive.open(f"arrays/{number}.npy", "w", force_zip64=True) as member:
                        np.save(member, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


def load(path: str | os.PathLike[str], functions: Mapping[str, Any] | None = None) -> Any:
    """Read a model that `save` wrote.

    Parameters
    ----------
    path : str or path
        The file.
    functions : dict, optional
        Your own functions and classes that the model held, by the argument that took each
        (``{"features": features}``) or by the name of the class, or of a function that a
        formula calls. An error lists those that it needs.

    Returns
    -------
    estimator or pipeline
        Fitted, with the same estimates, summary and predictions.

    Raises
    ------
    ValueError
        If the file is damaged, is not a saved model or comes from a newer release, or if
        ``functions`` is incomplete.
    """
    content = Path(path).expanduser().read_bytes()
    damaged = f"{path} is damaged or is not a saved choicemodels model"
    faults = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError)
    faults_in_content = (LookupError, TypeError, ValueError, AttributeError, ImportError)
    try:
        archive = zipfile.ZipFile(io.BytesIO(content))
        document = json.loads(archive.read("model.json"))
        if document["format"] != _FORMAT:
            raise KeyError("format")
        newer = document["version"] > FORMAT_VERSION
        if not newer:
            members = (archive.read(f"arrays/{k}.npy") for k in range(document["n_arrays"]))
            arrays = [np.load(io.BytesIO(member), allow_pickle=False) for member in members]
            needed = list(document["functions"])
    except (*faults, *faults_in_content) as error:
        raise ValueError(f"{damaged} ({error}). Restore it from a copy, or fit again.") from error
    if newer:
        raise ValueError(
            f"{path} has format version {document['version']}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade choicemodels to {document.get('written_by')} or later."
        )
    if set(needed) != set(functions or {}):
        example = ", ".join(f"{name!r}: ..." for name in needed)
        raise ValueError(
            f"This model needs exactly these of your own functions, which files do not store: "
            f"{needed}. Call load(path, functions={{{example}}})."
        )
    try:
        model = _ModelDecoder(arrays, functions or {}, document["version"]).decode(
            document["model"]
        )
        inner = unwrap(model)[0]
        names, saved = [p.name for p in inner._parameters()], list(inner.params_.index)
    except faults_in_content as error:
        blame = ", or functions= does not fit it" * bool(needed)
        raise ValueError(f"{damaged}{blame} ({error!r}).") from error
    if names != saved:
        raise ValueError(f"The functions given have the parameters {names}; the file has {saved}.")
    return model
