"""Open and check a saved network. `ResourceNetwork.save` writes it."""

import json
import math

from ...model.distribution import Distribution, from_parts
from ...model.network import Request, ResourceNetwork
from ...model.writing import NETWORK_FORMAT, NETWORK_MANIFEST, NETWORK_VERSION
from ...support.errors import real_number
from ..archive import (
    Json,
    labels_from_json,
    read_array,
    read_support,
    require,
    require_known_version,
)
from ..source import MAX_TABLE_BYTES, unpacking


def read_saved(data: bytes) -> ResourceNetwork:
    """The network in the bytes of a saved file. Its constructor checks the numbers."""
    with unpacking(data, MAX_TABLE_BYTES, "a saved network") as archive:
        manifest = json.loads(archive.read(NETWORK_MANIFEST))
        require(manifest["format"] == NETWORK_FORMAT, "another format")
        require_known_version("network", manifest["version"], NETWORK_VERSION)
        labels = labels_from_json(list(manifest["resources"]))
        supports = [read_support(archive, key) for key in range(manifest["supports"])]

        def reward(stored: Json) -> float | Distribution:
            if not isinstance(stored, dict):
                return real_number("a reward", stored)
            require(0 < stored["scale"] < math.inf and stored["support"] >= 0, "a wrong scale")
            scale = float(stored["scale"])
            shift = float(stored["shift"])
            unscaled = from_parts(supports[stored["support"]], 1, 0)
            return unscaled * scale + shift

        requests = []
        for place, entry in enumerate(manifest["requests"]):
            uses = {labels[index]: units for index, units in entry["uses"] if index >= 0}
            require(len(uses) == len(entry["uses"]), "a request's resources do not fit")
            chance = entry["probability"]
            if chance is None:  # It varies by epoch.
                chance = read_array(archive, f"probabilities/{place}")
            (name,) = labels_from_json([entry["name"]])
            requests.append(Request(uses, reward(entry["reward"]), chance, name))
        capacities = dict(zip(labels, manifest["capacities"], strict=True))
        return ResourceNetwork(capacities, requests, manifest["horizon"])
