"""The cache of compiled kernels on disk.

numba's own cache looks only at the file that defines a kernel, so after an upgrade it would keep
running the old code of a callee from another file. It also keeps an index beside the code, which
processes that compile at once can leave pointing at the wrong code. Here each compiled kernel is
one file, named by the package's sources and the signature, and written whole with a checksum.
"""

import hashlib
import os
import pickle
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, serialize

_CHECKSUM_BYTES = 32


def _fingerprint(package: Path) -> str:
    digest = hashlib.sha256(numba.__version__.encode())
    for path in sorted(package.rglob("*.py")):
        with suppress(OSError):  # An editor's dangling link, say.
            digest.update(path.relative_to(package).as_posix().encode() + path.read_bytes())
    return digest.hexdigest()[:16]


# Taken at import, so that it describes the code that is running even if the files change later.
_SOURCES = _fingerprint(Path(__file__).parents[1])


class _Files:
    """One kernel's files, with the methods that numba calls on its index."""

    def __init__(self, folder: str, function: Callable[..., Any]) -> None:
        self.folder = Path(folder)
        name = f"{function.__module__.rpartition('.')[2]}.{function.__qualname__}"
        self.prefix = name.replace("<", "").replace(">", "") + "-"
        self.line = function.__code__.co_firstlineno

    def _path(self, key: object) -> Path:
        """The key holds the signature, the processor and the kernel's bytecode."""
        variant = hashlib.sha256(repr((self.line, key)).encode()).hexdigest()[:24]
        return self.folder / f"{self.prefix}{_SOURCES}-{variant}.kernel"

    def load(self, key: object) -> Any:
        content = self._path(key).read_bytes()
        checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
        return pickle.loads(payload) if hashlib.sha256(payload).digest() == checksum else None

    def save(self, key: object, data: object) -> None:
        payload = serialize.dumps(data)
        partial = self.folder / f".{uuid.uuid4().hex}.part"
        try:
            partial.write_bytes(hashlib.sha256(payload).digest() + payload)
            os.replace(partial, self._path(key))
        finally:
            partial.unlink(missing_ok=True)
        self._remove(lambda path: _SOURCES not in path.name)

    def flush(self) -> None:
        self._remove(lambda path: True)

    def _remove(self, chosen: Callable[[Path], bool]) -> None:
        for path in filter(chosen, self.folder.glob(f"{self.prefix}*.kernel")):
            path.unlink(missing_ok=True)


class KernelCache(caching.FunctionCache):
    """A cache whose every failure only means that the kernel is compiled."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file = _Files(self.cache_path, function)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with suppress(Exception):  # No file yet, or one that cannot be read.
            return super().load_overload(sig, target_context)
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):  # A full disk, or a folder that cannot be written.
            super().save_overload(sig, data)
