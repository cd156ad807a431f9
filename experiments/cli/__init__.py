"""The `smdp` command. Heavy imports wait inside the commands, so that `--help` is instant."""

from .app import main

__all__ = ["main"]
