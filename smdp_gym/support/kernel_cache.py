"""Keep numba's cache of compiled kernels from serving damaged or outdated machine code.

numba watches only a kernel's own file. It compiles in much more: the helpers that the kernel calls,
the constants that they read, and the order of the fields in the named tuples that it is handed.
So each entry gets a checksum that covers all of those, as they are in this process.
"""

import hashlib
import pickle
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from types import CodeType, FunctionType, ModuleType
from typing import Any

_OUR_PACKAGES = ("smdp_gym", "planners", "smdp_experiments")


def fingerprint(function: Any, stand_ins: Mapping[Any, Any]) -> str:
    """A hash of `function`, and of all the code and constants that it uses, however indirectly.

    `stand_ins` maps a function that kernels may call to the one that is compiled in its place.
    """
    parts = _describe(function, stand_ins, seen=set())
    return hashlib.sha256("\n".join(parts).encode()).hexdigest()


def _describe(value: Any, stand_ins: Mapping[Any, Any], seen: set[Any]) -> Iterator[str]:
    """Texts that change whenever the machine code for this function, class or constant would."""
    if callable(value):
        value = stand_ins.get(value, value)
    if isinstance(value, FunctionType):
        if value in seen:
            return
        seen.add(value)
        yield from _describe_code(value.__code__)
        for used in _values_used(value):
            yield from _describe(used, stand_ins, seen)
    elif isinstance(value, type):
        fields = getattr(value, "_fields", None), getattr(value, "_field_defaults", None)
        yield repr((value.__qualname__, fields))
    elif isinstance(value, ModuleType):
        yield repr((value.__name__, vars(value).get("__version__")))
    else:
        yield pickle.dumps(value).hex()  # `repr` would cut a long array short.


def _describe_code(code: CodeType) -> Iterator[str]:
    """The bytecode, names and constants of `code` and its inner functions, but no line numbers."""
    yield repr((code.co_code, code.co_names, code.co_varnames))
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _describe_code(constant)
        else:
            yield repr(constant)


def _names(code: CodeType) -> Iterator[str]:
    """The global names and attributes that `code` and its inner functions mention."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _values_used(function: FunctionType) -> Iterator[Any]:
    """Its defaults, and the values that it may read from around it or from our other modules."""
    if function.__defaults__:
        yield from function.__defaults__
    if function.__kwdefaults__:
        yield from function.__kwdefaults__.values()
    if function.__closure__:
        yield from (cell.cell_contents for cell in function.__closure__)

    names = list(_names(function.__code__))
    values = [function.__globals__[name] for name in names if name in function.__globals__]
    yield from values

    # Such as `kernels.LANES`, which it reads as an attribute of a module.
    for value in values:
        if isinstance(value, ModuleType) and value.__name__.startswith(_OUR_PACKAGES):
            yield from (vars(value)[name] for name in names if name in vars(value))


def check_cache(dispatcher: Any, identity: str) -> bool:
    """Make a function compiled with `cache=True` load only what was saved under this `identity`.

    That needs private parts of numba. The result is False if they are missing.
    """
    try:
        from numba.core.serialize import dumps

        files = dispatcher._cache._cache_file
        dispatcher._cache._cache_file = _CheckedFiles(files, dumps, identity)
    except (AttributeError, ImportError):
        return False
    return True


class _CheckedFiles:
    """Stands in for numba's index and data files. An entry that fails its check is rebuilt."""

    def __init__(self, files: Any, dumps: Callable[[object], bytes], identity: str) -> None:
        self._load = files.load
        self._save = files.save
        self._flush = files.flush
        self._dumps = dumps
        self._identity = identity

    def load(self, key: Any) -> object:
        try:
            entry = self._load(key)
            if entry is None:
                return None
            checksum, payload = entry
            if checksum == self._checksum(key, payload):
                return pickle.loads(payload)
        except Exception:  # Unpickling damaged bytes raises errors of every kind.
            self.flush()
        return None

    def save(self, key: Any, data: object) -> None:
        payload = self._dumps(data)
        with suppress(Exception):  # A full disk, or a damaged index that cannot be replaced.
            self._save(key, (self._checksum(key, payload), payload))

    def flush(self) -> None:
        with suppress(OSError):
            self._flush()

    def _checksum(self, key: Any, payload: bytes) -> bytes:
        # The key counts too, as two processes can give one data file to different signatures.
        argument_types = key[0]
        label = repr((self._identity, key, _field_names(argument_types)))
        return hashlib.sha256(label.encode() + payload).digest()


def _field_names(numba_types: Any) -> list[Any]:
    """The fields of the named tuples among these types, at any depth. numba's keys omit them."""
    return [
        (getattr(each, "fields", None), _field_names(getattr(each, "types", ())))
        for each in numba_types
    ]
