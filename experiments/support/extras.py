"""Say in one line what to install when an optional dependency is missing."""

from importlib.util import find_spec

_MODULES = {
    "rl": ("stable_baselines3", "torch"),
    "cluster": ("distributed",),
    "speed": ("quantecon", "pandas", "stormpy", "mdpsolver"),
}


class MissingExtraError(ImportError):
    """An optional dependency is not installed."""


def require_extra(extra: str) -> None:
    """Raise unless the packages of `extra` are installed."""
    for module in _MODULES[extra]:
        if find_spec(module) is None:
            raise MissingExtraError(
                f'this needs {module}, from the extra "{extra}": '
                f'run pip install ".[{extra}]" in a clone of smdp-gym'
            )
