"""The options that are tried together, and a seeded choice of runs in which each pair meets."""

import inspect
import itertools

import numpy as np

import jax_smoo as smoo

# A run takes one choice from each line. The first is the plain one.
OPTIONS = {
    "entry": ("sweep", "solve", "jit solve", "refine", "pareto", "pareto_set"),
    "data": ("all rows", "minibatches", "stream", "per_objective", "sampler"),
    "form": ("list", "vector", "indexed"),
    "sign": ("minimize", "maximize"),
    "domain": ("free", "bounds", "projection", "constraints", "equalities", "integer"),
    "model": ("plain", "init function", "train", "mutable"),
    "trade-off": ("frequencies", "weights", "weights by name", "weights and frequencies", "limits"),
    "scale": ("no scale", "scale", "auto scale"),
    "solver": ("weighted_sum", "block_smoo", "adam"),
    "by_lane": ("no settings", "step sizes", "seeds"),
    "watching": ("unwatched", "tol", "best_on", "history", "callback"),
    "start": ("init", "parameters", "lane"),
    "running": ("at once", "chunks", "devices", "checkpoint"),
    "afterwards": ("nothing", "saved", "continued", "joined"),
}
PLAIN = {name: choices[0] for name, choices in OPTIONS.items()}
# The argument that a choice needs of the entry point. `refine` gets them through its front.
ARGUMENTS = {
    "projection": ("projection", "solver"),
    "weights": ("weights",),
    "weights by name": ("weights",),
    "weights and frequencies": ("weights",),
    "limits": ("limits",),
    "scale": ("scale",),
    "auto scale": ("scale",),
    "block_smoo": ("solver",),
    "adam": ("solver",),
    "step sizes": ("by_lane",),
    "seeds": ("by_lane",),
    "tol": ("tol",),
    "best_on": ("best_on",),
    "history": ("history",),
    "callback": ("callback",),
    "parameters": ("start",),
    "lane": ("start",),
    "chunks": ("chunk_size",),
    "devices": ("devices",),
    "checkpoint": ("checkpoint",),
}
FUNCTIONS = {"jit solve": smoo.solve, "refine": smoo.sweep}
SWEEPING = "sweep", "solve", "jit solve", "refine", "pareto_set"
HARD = "constraints", "equalities", "integer"
# Pairs that cannot go together, with words from the error.
REFUSALS = {
    **{(entry, x): r"Call smoo\.pareto" for entry in SWEEPING for x in HARD},
    ("per_objective", "vector"): "must be a list of functions",
    ("jit solve", "stream"): "cannot be transformed with a stream",
    ("jit solve", "callback"): "cannot run under jit",
    ("weights and frequencies", "weighted_sum"): "does not alternate",
    ("weights and frequencies", "adam"): "does not alternate",
    ("limits", "block_smoo"): "sees one objective in a step",
    ("refine", "limits"): "refine places lanes by their weights",
}
# Only `pareto` takes these problems, and the test goes on from a result with `sweep`.
UNTRIED = set(itertools.product(HARD, ("continued", "joined")))


def _is_taken(entry, choice):
    function = FUNCTIONS.get(entry) or getattr(smoo, entry)
    needed = ARGUMENTS.get(choice)
    return needed is None or not inspect.signature(function).parameters.keys().isdisjoint(needed)


def pairs_in(run):
    return set(itertools.combinations(run.values(), 2))


def _is_possible(run):
    """The plain choice of a line that is irrelevant to an entry point is possible too."""
    is_taken = all(_is_taken(run["entry"], choice) for choice in run.values())
    return is_taken and pairs_in(run).isdisjoint({*REFUSALS, *UNTRIED})


def covering(entries, seed):
    """Greedily chosen runs that hold each pair which is possible under one of these entries."""
    random, runs = np.random.default_rng(seed), []
    lines = itertools.combinations(OPTIONS.keys() - {"entry"}, 2)
    wishes = [
        {"entry": entry, a: x, b: y}
        for a, b in sorted(map(sorted, lines))
        for entry, x, y in itertools.product(entries, OPTIONS[a], OPTIONS[b])
    ]
    covered = set()
    for number in random.permutation(len(wishes)):
        wish = wishes[number]
        # Weights beside frequencies need a solver that alternates, and limits one that does not.
        alternates = _is_taken(wish["entry"], "adam") and "limits" not in wish.values()
        run = PLAIN | {"solver": "block_smoo" if alternates else PLAIN["solver"]}
        run |= wish
        if not _is_possible(run) or pairs_in({n: run[n] for n in OPTIONS if n in wish}) <= covered:
            continue
        for name in [*random.permutation([n for n in OPTIONS if n not in wish]).tolist()] * 2:
            others = [run | {name: x} for x in random.permutation(OPTIONS[name]).tolist()]
            run = max(filter(_is_possible, others), key=lambda x: len(pairs_in(x) - covered))
        runs.append(run)
        covered |= pairs_in(run)
    return runs
