import io

import gymnasium as gym
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pytest
from reference import THREE_EXITS, random_model

import planners
from planners import estimate_off_policy, estimate_values, offer_policy, record
from planners.policies.offers import label_column, offers_shown
from smdp_gym import InputError, Model, Notice

# A shop with one action, a terminal state with a reward, and labels that look like numbers.
SHOP = [
    ("1", "sell", "gone", 0.5, 0.1 + 0.2),
    ("1", "sell", "gone", 0.5, 9.0),
    ("1", "swap", "2", 0.7, 1.0),
    ("1", "swap", "1", 0.3, -2.0),
    ("1", "keep", "1", 1.0, 0.5),
    ("2", "wait", "1", 0.6, 2.0),
    ("2", "wait", "2", 0.4, -1.0),
]
MODELS = {
    "shop": Model.from_outcomes(SHOP, 3, discount=0.8, terminal_rewards={"gone": 2, "2": -1}),
    "endless": Model.from_outcomes(SHOP, None, discount=0.6, terminal_rewards={"gone": 2}),
    "varying": random_model(1, horizon=2),
}
COIN = offer_policy(lambda offers: np.full(len(offers.reward), 0.5), batch=True)
TARGET = offer_policy(lambda offers: np.where(offers.reward >= 0.1 + 0.2, 0.8, 0.3), batch=True)
EXITS = Model.from_outcomes(THREE_EXITS, 1)


def tossed(model, episodes, seed=0):
    """What `record(model, COIN, episodes)` gives, from a vector environment, which is quicker."""
    env, coin = gym.make_vec("SMDP-v0", episodes, model=model), np.random.default_rng(seed)
    (seen, _), going, steps = env.reset(seed=seed), np.ones(episodes, bool), []
    while going.any():
        accepted = (coin.random(episodes) < 0.5) | (seen[:, 2] == model.n_states)
        after, reward, ended, _, _ = env.step(accepted)
        steps.append([part[going] for part in (np.arange(episodes), seen, accepted, reward, ended)])
        seen, going = after, going & ~ended
    episode, seen, accepted, reward, ended = map(np.concatenate, zip(*steps, strict=True))
    offers = offers_shown(model, seen)
    columns = {
        "episode": episode,
        "epoch": offers.epoch,
        "phase": offers.phase,
        "state": label_column(model.states, offers.state),
        "action": label_column(model.actions, offers.action),
        "next_state": label_column(model.states, offers.next_state),
        "offered": pa.array(offers.reward, from_pandas=True),
        "accept_probability": np.where(offers.next_state < 0, 1, 0.5),
        "accepted": accepted,
        "reward": reward,
        "terminated": ended,
        "truncated": np.zeros_like(ended),
    }
    return pa.table(columns).sort_by("episode")


def samples(model, count, episodes):
    """Independent tables, cut from one long recording."""
    table = tossed(model, count * episodes)
    cuts = np.searchsorted(table["episode"].to_numpy(), np.arange(count + 1) * episodes)
    return [table[cuts[each] : cuts[each + 1]] for each in range(count)]


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_intervals_cover_the_exact_values(model, monkeypatch):
    # Replaying the same target a hundred times would take most of this test's time.
    monkeypatch.setattr("planners.evaluation.estimators.require_memoryless", lambda adapter: None)
    values, value = planners.evaluate(model, COIN).values, planners.evaluate(model, TARGET).value
    first_visit, off_policy = [], {True: [], False: []}
    for table in samples(model, 50, 600):
        for row in estimate_values(model, table).to_pylist():
            if row["visits"] >= 50:
                error = row["value"] - values[row["epoch"], model.state_index(row["state"])]
                first_visit.append(abs(error) <= 1.96 * row["stderr"] + 1e-12)
        for weighted, covered in off_policy.items():
            low, high = estimate_off_policy(model, table, TARGET, weighted=weighted).interval
            covered.append(low <= value <= high)
    assert 0.9 <= np.mean(first_visit) <= 0.99
    assert 0.87 <= np.mean(list(off_policy.values())) < 1


@pytest.mark.slow
@pytest.mark.parametrize("name", ["shop", "endless"])
def test_against_a_plain_loop(name):
    model = MODELS[name]
    table = record(model, COIN, 500)
    visits, weights, returns = {}, [], []
    for _, frame in table.to_pandas().groupby("episode"):
        rows, seen, weight = list(frame.itertuples()), {}, 1.0
        for step, row in enumerate(rows):
            to_go = sum(later.reward for later in rows[step:]) / model.discount**row.epoch
            seen.setdefault((row.epoch, row.state), to_go)
            if row.state == "1":
                wanted = 0.8 if row.offered >= 0.1 + 0.2 else 0.3
                weight *= 2 * (wanted if row.accepted else 1 - wanted)
        for place, to_go in seen.items():
            visits.setdefault(place, []).append(to_go)
        weights.append(weight)
        returns.append(frame.reward.sum())
    assert estimate_values(model, table).to_pylist() == [
        {
            "epoch": epoch,
            "state": state,
            "value": pytest.approx(np.mean(each)),
            "stderr": pytest.approx(pd.Series(each).sem()),
            "visits": len(each),
        }
        for (epoch, state), each in sorted(visits.items())
    ]
    weights, returns = np.array(weights), np.array(returns)
    ordinary = estimate_off_policy(model, table, TARGET, weighted=False)
    assert ordinary.returns == pytest.approx(weights * returns)
    weighted = estimate_off_policy(model, table, TARGET)
    assert weighted.mean == pytest.approx(np.average(returns, weights=weights))
    left_out = (weights @ returns - weights * returns) / (weights.sum() - weights)
    assert weighted.stderr == pytest.approx(np.sqrt(499 * left_out.var()))


def test_the_models_probabilities_are_not_read():
    table = tossed(EXITS, 500)
    other = Model.from_outcomes([(*row[:3], 0.5, row[4]) for row in THREE_EXITS], 1)
    policy = offer_policy(lambda offer: offer.reward >= -10)
    assert estimate_values(other, table) == estimate_values(EXITS, table)
    means = {estimate_off_policy(model, table, policy).mean for model in (EXITS, other)}
    assert len(means) == 1


def as_csv(table):
    file = io.BytesIO()
    pyarrow.csv.write_csv(table, file)
    return io.BytesIO(file.getvalue())


FORMS = {
    "pandas": lambda table: table.to_pandas(),
    "categories": lambda table: table.to_pandas().astype({"state": "category"}),
    "pandas csv": lambda table: pd.read_csv(as_csv(table)),
    "arrow csv": lambda table: pyarrow.csv.read_csv(as_csv(table)),
    "polars csv": lambda table: pytest.importorskip("polars").read_csv(as_csv(table)),
    "shuffled": lambda table: table.to_pandas().sample(frac=1, random_state=0),
}


@pytest.mark.sliced(every=6)
@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_any_form_of_the_table_gives_the_same(form):
    numerals = [(*row[:2], row[2].replace("gone", "3"), *row[3:]) for row in SHOP]
    for model in (MODELS["shop"], MODELS["varying"], Model.from_outcomes(numerals, 2)):
        table = tossed(model, 500)
        ours, theirs = (estimate_values(model, each).to_pydict() for each in (form(table), table))
        assert ours == {name: pytest.approx(column) for name, column in theirs.items()}
        ours, theirs = (estimate_off_policy(model, each, TARGET) for each in (form(table), table))
        assert ours.interval == pytest.approx(theirs.interval)


def test_episodes_may_be_filtered_renamed_and_interleaved():
    model = MODELS["endless"]
    frame = record(model, COIN, 100).to_pandas().query("episode % 3 == 0")
    mixed = frame.assign(step=frame.groupby("episode").cumcount()).sort_values("step")
    mixed["episode"] = mixed["episode"].map("run {:03}".format)
    assert estimate_values(model, mixed) == estimate_values(model, frame)


def test_late_epochs_keep_their_digits():
    model = Model.from_outcomes([(0, 0, 0, 1, 3.0)], 100, discount=0.1)
    table = record(model, COIN, 2)
    values = estimate_values(model, table)["value"].to_pylist()
    assert values == pytest.approx(planners.solve(model).values[:-1, 0], rel=1e-12)
    assert estimate_values(model, table[:100])["stderr"][0].as_py() == np.inf
    model = model.replace(discount=0)
    with pytest.warns(Notice, match="epochs from 1 on are left out"):
        assert estimate_values(model, record(model, COIN, 2))["value"].to_pylist() == [3]


def test_notices_of_weights_that_cannot_be_trusted():
    table = tossed(EXITS, 1000)
    with pytest.warns(Notice, match="effective sample is only 1 of 1 episodes"):
        first = estimate_off_policy(EXITS, table.filter(pc.field("episode") == 0), COIN)
    assert first.stderr == np.inf
    with pytest.warns(Notice, match="weights average"):
        estimate_off_policy(EXITS, table.to_pandas().assign(accept_probability=0.3), COIN)


def test_the_logged_policy_must_cover_the_target():
    table = record(EXITS, planners.solve(EXITS).policy, 200)
    with pytest.raises(InputError, match="cannot cover the target"):
        estimate_off_policy(EXITS, table, COIN)
    on_policy = estimate_off_policy(EXITS, table, planners.solve(EXITS).policy)
    assert on_policy.mean == pytest.approx(pc.sum(table["reward"]).as_py() / 200)
    # This target never comes to exit 2, which is always rejected.
    logged = offer_policy(lambda offer: 0.5 * (offer.action == "Exit 1"))
    estimate = estimate_off_policy(EXITS, record(EXITS, logged, 400), offer_policy(lambda _: True))
    assert estimate.interval[0] < -20 < estimate.interval[1]


def test_truncated_episodes_are_refused():
    env = gym.make("SMDPGrid-v0", max_episode_steps=5)
    table = record(env, COIN, 3)
    with pytest.raises(InputError, match=r"row 4 \(episode 0\): the episode was truncated"):
        estimate_values(env.unwrapped, table)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda frame: "episodes.csv", "must be a table"),
        (lambda frame: frame[:0], "no rows"),
        (lambda frame: frame.drop(columns="reward"), "one column 'reward'"),
        (lambda frame: frame[~frame.terminated], "unfinished"),
        (lambda frame: frame[frame.epoch != 1], "unfinished|missing"),
        (lambda frame: frame[frame.accepted | frame.terminated], "a step before this one is"),
        (lambda frame: pd.concat([frame, frame]), "a number of its own"),
        (lambda frame: frame.assign(state="attic"), "unknown state 'attic'"),
        (lambda frame: frame.assign(state="gone"), "the model has no step"),
        (lambda frame: frame.assign(action="keep"), "viewing order"),
        (lambda frame: frame.assign(next_state=None), "next_state is missing"),
        (lambda frame: frame.assign(epoch=frame.epoch + 1), "horizon is 3"),
        (lambda frame: frame.assign(phase=0.5), "whole number"),
        (lambda frame: frame.assign(reward="much"), "reward must hold numbers"),
        (lambda frame: frame.assign(reward=np.nan), "reward is missing"),
        (lambda frame: frame.assign(accepted=2), "true or false"),
        (lambda frame: frame.assign(accept_probability=None), "Importance sampling needs it"),
        (lambda frame: frame.assign(accept_probability=50), "from 0 to 1"),
        (lambda frame: frame.assign(accept_probability=1), "could not be made"),
    ],
)
def test_bad_tables(spoil, message):
    model = MODELS["shop"]
    with pytest.raises(InputError, match=message):
        estimate_off_policy(model, spoil(tossed(model, 30).to_pandas()), TARGET)


def test_a_target_that_plays_no_logged_episode():
    frame = record(EXITS, COIN, 20).to_pandas()
    with pytest.raises(InputError, match="none of these"):
        estimate_off_policy(
            EXITS, pa.table(frame[frame.accepted & (frame.phase == 0)]), offer_policy(lambda _: 0)
        )


def test_a_target_with_memory_is_refused():
    class Recurrent:
        def predict(self, observation, state=None, episode_start=None, deterministic=True):
            return np.zeros(len(observation), int), np.zeros(1) if state is None else state + 1

    with pytest.raises(InputError, match="memory"):
        estimate_off_policy(EXITS, tossed(EXITS, 20), Recurrent())
