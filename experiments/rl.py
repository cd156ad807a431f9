"""Agents saved by release 1.0.0 look for their networks in `smdp_experiments.rl.networks`."""

import sys

from .agents import networks

sys.modules[f"{__name__}.networks"] = networks
