"""A network plan's policy, for the environment's observations."""

from .prices import Prices


class NetworkPolicy:
    """Accepts a request if its reward covers the prices of what it uses."""

    def __init__(self, prices: Prices) -> None:
        self.prices = prices
