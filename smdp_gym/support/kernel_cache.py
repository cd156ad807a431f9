"""Keep a damaged numba cache from doing more harm than one more compilation."""

import hashlib
import pickle
from contextlib import suppress
from typing import Any


def guard_cache(dispatcher: Any) -> None:
    """Make a function compiled with `cache=True` rebuild what it cannot load."""
    with suppress(AttributeError):  # There is no cache under NUMBA_DISABLE_JIT.
        dispatcher._cache._cache_file = _CheckedFiles(dispatcher._cache._cache_file)


class _CheckedFiles:
    """numba's index and data files, with a checksum: damaged machine code would crash, or lie."""

    def __init__(self, files: Any) -> None:
        self._files = files

    def load(self, key: Any) -> Any:
        try:
            if (entry := self._files.load(key)) is None:
                return None
            checksum, payload = entry
            if hashlib.sha256(payload).digest() == checksum:
                return pickle.loads(payload)
        except Exception:  # Unpickling damaged bytes raises errors of every kind.
            self.flush()
        return None

    def save(self, key: Any, data: Any) -> None:
        from numba.core.serialize import dumps

        payload = dumps(data)
        with suppress(Exception):  # A full disk, or a damaged index that cannot be replaced.
            self._files.save(key, (hashlib.sha256(payload).digest(), payload))

    def flush(self) -> None:
        with suppress(OSError):
            self._files.flush()
