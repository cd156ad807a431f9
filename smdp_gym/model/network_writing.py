"""Write a network as a zip archive of a JSON manifest and little-endian arrays."""

from collections.abc import Mapping, Sequence
from typing import Any

from ..support.arrays import Array
from ..support.output import PathLike
from .distribution import Distribution, parts_of
from .labels import Label
from .rewards import Support
from .writing import NETWORK_FORMAT, NETWORK_MANIFEST, NETWORK_VERSION, labels_to_json, write_zip


def write_network(
    path: PathLike,
    capacities: Mapping[Label, int],
    requests: Sequence[Any],
    horizon: int,
) -> None:
    """See `ResourceNetwork.save`. `requests` are its `Request`s, whose module imports this one.

    Values that several distributions share are stored once, under a number.
    """
    index = {label: place for place, label in enumerate(capacities)}
    arrays = dict[str, Array]()
    supports = dict[Support, int]()
    entries = []
    names = labels_to_json([request.name for request in requests])
    assert isinstance(names, list)

    for place, (request, name) in enumerate(zip(requests, names, strict=True)):
        reward = request.reward
        if isinstance(reward, Distribution):
            support, scale, shift = parts_of(reward)
            key = supports.setdefault(support, len(supports))
            arrays[f"supports/{key}/values"] = support.values
            arrays[f"supports/{key}/probabilities"] = support.probabilities
            reward = {"support": key, "scale": scale, "shift": shift}

        probability = request.probability
        if not isinstance(probability, float):  # One for each epoch, stored as an array.
            arrays[f"probabilities/{place}"] = probability
            probability = None

        uses = [[index[label], units] for label, units in request.uses.items()]
        entries.append({"name": name, "uses": uses, "reward": reward, "probability": probability})

    manifest = {
        "format": NETWORK_FORMAT,
        "version": NETWORK_VERSION,
        "resources": labels_to_json(list(capacities)),
        "capacities": list(capacities.values()),
        "horizon": horizon,
        "supports": len(supports),
        "requests": entries,
    }
    write_zip(path, NETWORK_MANIFEST, manifest, arrays)
