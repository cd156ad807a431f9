"""The frozen, sparse model, and the ways to build one."""

from .core import Model

__all__ = ["Model"]
