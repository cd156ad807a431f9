"""Where the pickles of a `RecordRegret` from release 1.1.0 look for its table."""

from .advantages import Optimum

__all__ = ["Optimum"]
