"""A small table to start from."""

from pathlib import Path

from smdp_gym import InputError
from smdp_gym.internal import NETWORKS, write_rows


def write_template(path: Path) -> None:
    """Write the three-exit street, unless that would replace a file."""
    if path.exists():
        raise InputError(f"{path} exists already; choose another name, or delete it first")
    rows = [
        (junction, road, target, probability, cost)
        for junction, road, target, costs in NETWORKS["three-exits"]
        for cost, probability in costs.items()
    ]
    write_rows(path, ("state", "action", "next_state", "probability", "cost"), rows, ())
