"""Find what `module:name` or `file.py:name` stands for on the command line."""

import hashlib
import importlib
import importlib.util
import os
import sys
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from .local_imports import ModuleSource, local_imports


@dataclass(frozen=True)
class UserModule:
    """A user's module as it travels to a worker."""

    name: str
    path: str
    text: bytes
    is_lone: bool  # one file, outside any package
    imports: dict[str, ModuleSource] = field(default_factory=dict)

    @staticmethod
    def find(name: str) -> "UserModule":
        """The module `name`, in the current folder or installed, or the file at that path."""
        if os.getcwd() not in sys.path:
            sys.path.insert(0, os.getcwd())
        importlib.invalidate_caches()

        if os.path.dirname(name):
            path = Path(name).resolve()
            text = path.read_bytes()
            if str(path.parent) not in sys.path:
                sys.path.append(str(path.parent))  # It may import its neighbours.
            return UserModule(f"_smdp_user_{path.stem}", str(path), text, is_lone=True)

        name = name.removesuffix(".py")
        spec = importlib.util.find_spec(name)
        if spec is None or spec.origin is None:
            raise ModuleNotFoundError(f"no module {name} here or among those installed")
        is_lone = not spec.parent and spec.origin.endswith(".py")
        return UserModule(name, spec.origin, Path(spec.origin).read_bytes(), is_lone)

    def with_imports(self) -> "UserModule":
        """A copy that holds the local modules that this one imports.

        Call `load` first, because running the module may extend `sys.path`.
        """
        imports = local_imports(self.name, self.path, self.text, self.is_lone)
        return replace(self, imports=imports)

    @property
    def sha256(self) -> str:
        """The hash of its text and of its `imports`, wherever they are kept."""
        digest = hashlib.sha256(self.text)
        for name, source in self.imports.items():
            digest.update(f"\0{name}\0".encode() + hashlib.sha256(source.text).digest())
        return digest.hexdigest()

    def load(self, attribute: str) -> Any:
        """Its `attribute`. A lone module is run afresh, so no run sees what another left in it."""
        if not self.is_lone:
            return getattr(importlib.import_module(self.name), attribute)

        spec = importlib.util.spec_from_file_location(self.name, self.path)
        if spec is None:
            raise ImportError(f"{self.path} is not a .py file")
        module = importlib.util.module_from_spec(spec)
        sys.modules[self.name] = module
        exec(compile(self.text, self.path, "exec"), vars(module))
        return getattr(module, attribute)
