"""How often a study is said to be far from its targets. Each problem is a small model with data
drawn anew for each of five seeds, fitted by `least_squares`, `nelder_mead`, `cmaes`, `lhs`,
`rejection` and `smc` within 1,500 simulations. In the honest problems the data come from the model,
with scatter. In the others the model cannot come near at least one target. The baseline is a
verdict that looks only at the search, as release 1's did: no false alarm, and no target named."""

import warnings
from collections.abc import Iterator

import numpy as np

import calib
from benchmarks.harness import Figure

STRATEGIES = ("least_squares", "nelder_mead", "cmaes", "lhs", "rejection", "smc")
SEEDS = 5
DAYS = np.arange(30.0)
RANGES = {"a": (0.2, 2), "b": (0.2, 2)}
TRUTH = {"a": 1.2, "b": 0.8}
SITES = dict(zip("abcdefghijkl", np.geomspace(5, 5000, 12), strict=True))


def wave(params):
    return {"y": 200 * params["a"] * np.exp(-np.square((DAYS - 15 * params["b"]) / 5))}


def trickle(params):
    return {"y": wave(params)["y"] / 150}


def short(params):
    return {"y": wave(params)["y"][::5]}


def counted(params, rng):
    return {"y": rng.poisson(wave(params)["y"] / 20)}


def chain(params, rng):
    """A branching process, whose noise runs through the whole series."""
    sizes = [3]
    for _ in range(9):
        sizes.append(rng.poisson(min(sizes[-1], 500) * params["a"] + params["b"]))
    return {"y": np.array(sizes)}


def sites(params):
    return {name: params["a"] * size ** params["b"] for name, size in SITES.items()}


def centred(params):
    return {"y": params["a"] - 1.2, "z": params["b"] - 0.8}


def sample(params, rng):
    return {"y": rng.exponential(5 * params["a"], 20)}


def means(simulated, observed):
    return abs(np.mean(list(simulated.values())) - np.mean(list(observed.values())))


def shapes(simulated, observed):
    return 1 - np.corrcoef(list(simulated.values()), list(observed.values()))[0, 1]


def with_errors(values, errors, **more):
    rows = zip(values, np.broadcast_to(errors, len(values)), strict=True)
    return {f"y[{day}]": {"value": value, "se": se} for day, (value, se) in enumerate(rows)} | more


def honest(rng):
    """Each problem's model, targets and further settings."""
    y, normal = wave(TRUTH)["y"], rng.standard_normal(len(DAYS))
    lone = sites(TRUTH)
    yield "Poisson series", wave, {"y": rng.poisson(y)}, {}
    yield "overdispersed series", wave, {"y": rng.poisson(y * rng.gamma(3, 1 / 3, len(y)))}, {}
    yield "additive scatter", wave, {"y": y + 60 * normal}, {}
    yield "counts near zero", trickle, {"y": rng.poisson(y / 150)}, {}
    yield "six points", short, {"y": y[::5] * np.exp(0.3 * normal[:6])}, {}
    yield "the model's noise", counted, counted(TRUTH, rng), {}
    yield "a branching process", chain, chain(TRUTH, rng), {}
    yield "lone targets", sites, {k: v * rng.lognormal(0, 0.3) for k, v in lone.items()}, {}
    yield "targets of 0", centred, {"y": 0.0, "z": 0.0}, {}
    scaled = {"distance": "standard_error"}
    yield "understated errors", wave, with_errors(y + 13 * normal, 10), scaled
    unused = {"y[3]": {"value": 1e6, "weight": 0}}
    yield "weight 0", wave, with_errors(y + 10 * normal, 10, **unused), {}
    yield "a distance of means", sample, sample(TRUTH, rng), {"distance": means}
    yield "a distance of shapes", wave, {"y": rng.poisson(9 * y)}, {"distance": shapes}


def hopeless(rng):
    y, normal = wave(TRUTH)["y"], rng.standard_normal(len(DAYS))
    lone = sites(TRUTH)
    yield "three times too high", wave, {"y": rng.poisson(5 * y)}, {}
    yield "other units", wave, {"y": y / 1000 * np.exp(0.2 * normal)}, {}
    yield "a second wave", wave, {"y": rng.poisson(y + np.roll(y, 14))}, {}
    yield "beyond the noise", counted, {"y": rng.poisson(y / 3)}, {}
    yield "one lone target", sites, lone | {"c": 20 * lone["c"]}, {}
    yield "out of reach", centred, {"y": 3.0, "z": 0.0}, {}
    yield "an interval", centred, {"y": {"value": 1.2, "low": 1.1, "high": 1.3}, "z": 0.0}, {}
    outlier = {"y[3]": {"value": 150.0, "se": 10}}
    yield "one of many errors", wave, with_errors(y + 10 * normal, 10, **outlier), {}
    yield "all errors together", wave, with_errors(y + 45 * normal, 10), {}
    yield "a distance of means", sample, {"y": rng.exponential(60, 20)}, {"distance": means}


def alarms(problems) -> dict[str, list[bool]]:
    found: dict[str, list[bool]] = {}
    for seed in range(SEEDS):
        for name, model, targets, settings in problems(np.random.default_rng(seed)):
            for strategy in STRATEGIES:
                options = {"strategy": strategy, "budget": 1500, "seed": seed, "workers": 0}
                with warnings.catch_warnings(action="ignore"):
                    result = calib.calibrate(model, RANGES, targets, **options, **settings)
                found.setdefault(name, []).append(result.summary["metrics"]["far_targets"] > 0)
    return found


def measure() -> Iterator[Figure]:
    for title, problems, wrong, aim in (
        ("False alarms", honest, True, 2),
        ("Far fits that pass", hopeless, False, 5),
    ):
        found = alarms(problems)
        errors = {name: each.count(wrong) for name, each in found.items() if wrong in each}
        total = sum(map(len, found.values()))
        beside = f"{total} studies of {len(found)} problems" + "".join(
            f"; {name}: {count}" for name, count in errors.items()
        )
        yield Figure(title, 100 * sum(errors.values()) / total, "%", at_most=aim, beside=beside)
