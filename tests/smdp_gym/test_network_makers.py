import numpy as np
import pytest

import planners
from smdp_gym import Distribution, InputError, OutOfMemoryError, airline, cargo, hotel

MAKERS = [airline, hotel, cargo]


def asked(network):
    """The expected units asked for, by resource."""
    return {
        label: sum(r.uses.get(label, 0) * r.probability.sum() for r in network.requests)
        for label in network.capacities
    }


@pytest.mark.parametrize("make", MAKERS)
def test_the_seed_fixes_the_network(make):
    assert make(seed=1) == make(seed=1) != make(seed=2)


@pytest.mark.parametrize("make", MAKERS)
@pytest.mark.parametrize("load", [0.8, 2])
def test_the_load_is_demand_over_capacity(make, load):
    network = make(horizon=2000, load=load, arrival=0.5)
    ratio = sum(asked(network).values()) / sum(network.capacities.values())
    assert ratio == pytest.approx(load, rel=0.01)
    assert sum(r.probability for r in network.requests) == pytest.approx(0.5)


@pytest.mark.slow
@pytest.mark.parametrize("make", MAKERS)
def test_cutoffs_depend_on_what_is_left(make):
    network = make(2, 40)
    plan, uses = planners.solve_network(network), network.requests[0].uses
    assert plan.cutoff(uses, uses) > 1.5 * plan.cutoff({}, uses) > 0


@pytest.mark.parametrize("make", MAKERS)
def test_the_smallest_size(make):
    assert min(make(1, 1).capacities.values()) == 1


def test_an_airline_sells_cheap_fares_early_and_grows_in_step():
    requests = {each.name: each for each in airline(fare_ratio=3).requests}
    cheap, dear = requests["1-2 cheap"], requests["1-2 dear"]
    assert (cheap.uses, dear.reward) == ({"1-0": 1, "0-2": 1}, 3 * cheap.reward)
    assert (np.diff(cheap.probability) < 0).all()
    assert (np.diff(dear.probability) > 0).all()
    assert len(airline(80).requests) == 10 * len(airline(8).requests)
    assert len({each.name for each in airline(5).requests}) == 2 * 6 * 5


def test_a_hotel_is_busiest_at_the_weekend():
    nights = asked(hotel())
    assert max(nights, key=nights.get)[:3] in ("Fri", "Sat")
    stays = {each.name: each for each in hotel().requests}
    stay = stays["Fri 5, 2 nights at 120"]
    assert (stay.uses, stay.reward) == ({"Fri 5": 1, "Sat 6": 1}, 240)


def test_cargo_takes_several_units_at_a_random_price():
    metal = next(each for each in cargo().requests if each.name == "metal on leg 1 and 2")
    assert metal.uses == {"weight 1": 4, "volume 1": 1, "weight 2": 4, "volume 2": 1}
    assert isinstance(metal.reward, Distribution)


@pytest.mark.parametrize(
    ("make", "keyword", "value"),
    [
        (airline, "spokes", 0),
        (airline, "fare_ratio", 0.5),
        (airline, "seed", -1),
        (hotel, "rates", []),
        (hotel, "rates", [80, np.nan]),
        (hotel, "weekend", 0),
        (cargo, "load", 0),
        (cargo, "arrival", 1.5),
        (cargo, "horizon", None),
    ],
)
def test_a_wrong_argument_is_named(make, keyword, value):
    with pytest.raises(InputError, match=f"^{keyword} must be"):
        make(**{keyword: value})


@pytest.mark.parametrize("make", MAKERS)
@pytest.mark.parametrize("size", [(10**9, 10), (2, 10**13)])
def test_one_that_is_too_large_is_refused_at_once(make, size):
    with pytest.raises(OutOfMemoryError):
        make(*size)
