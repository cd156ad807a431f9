"""How often the benchmark's intervals hold the truth. Run this file for the manual's table."""

from functools import partial

import numpy as np
from scipy import stats

from smdp_experiments.bench.reporting.intervals import Scale, estimate, probability_of_improvement


def normal(random, shape):
    return random.normal(size=shape)


def skewed(random, shape):
    return -random.lognormal(size=shape)


def bounded(random, shape):
    """Most runs are just below 1."""
    return random.beta(8, 0.5, shape)


def fails(chance, noise, random, shape):
    return (random.random(shape) >= chance) + noise * random.normal(size=shape)


SCORES = {
    "normal": normal,
    "skewed": skewed,
    "bounded": bounded,
    "fails half": partial(fails, 0.5, 0.01),
    "fails 30%, exact ties": partial(fails, 0.3, 0),
    "fails 30%": partial(fails, 0.3, 0.01),
    "fails 10%": partial(fails, 0.1, 0.01),
}


def experiments(scores, tasks, seeds, repeats):
    """(repeats, tasks, seeds) scores and their true interquartile mean. Tasks lie 0.3 apart."""
    random = np.random.default_rng(0)
    levels = 0.3 * np.arange(tasks)[:, None]
    population = SCORES[scores](random, (tasks, 400_000 // tasks)) + levels
    samples = SCORES[scores](random, (repeats, tasks, seeds)) + levels
    return samples, stats.trim_mean(population.ravel(), 0.25)


def coverage(statistics, truth):
    """Among the intervals that are given."""
    given = [each for each in statistics if each.low is not None]
    return np.mean([each.low <= truth <= each.high for each in given])


def our_coverage(samples, truth):
    return coverage([estimate(list(sample), Scale()) for sample in samples], truth)


def student_coverage(samples, truth):
    """Of the Student t interval around the mean, stratified by task."""
    _, tasks, seeds = samples.shape
    variances = samples.var(axis=2, ddof=1) / seeds
    is_given = variances.sum(axis=1) > 0
    variances = variances[is_given]
    total = variances.sum(axis=1)
    degrees_of_freedom = total**2 / (variances**2).sum(axis=1) * (seeds - 1)
    margins = stats.t.ppf(0.975, degrees_of_freedom) * np.sqrt(total) / tasks
    return np.mean(abs(samples[is_given].mean(axis=(1, 2)) - truth) <= margins)


def improvement_coverage(chance, tasks, is_rival_steady, repeats):
    """At five seeds, where ours wins with `chance`: by not failing, or by a higher normal score."""
    random = np.random.default_rng(0)
    shape = (repeats, tasks, 5)
    if is_rival_steady:
        ours = fails(1 - chance, 0.01, random, shape)
        theirs = np.full(shape, 0.5)
    else:
        ours = normal(random, shape) + np.sqrt(2) * stats.norm.ppf(chance)
        theirs = normal(random, shape)
    return coverage(map(probability_of_improvement, ours, theirs), chance)


if __name__ == "__main__":
    for name in SCORES:
        for tasks, seeds in (1, 5), (3, 5), (10, 5), (1, 10), (1, 20):
            drawn = experiments(name, tasks, seeds, 4000)
            figures = f"{our_coverage(*drawn):.1%}, Student {student_coverage(*drawn):.1%}"
            print(f"{name}, {tasks} tasks, {seeds} seeds: {figures}")
    for chance in 0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99:
        found = [
            improvement_coverage(chance, tasks, is_rival_steady, 4000)
            for tasks in (1, 10)
            for is_rival_steady in (True, False)
        ]
        print(f"probability of improvement {chance}: at least {min(found):.1%}")
