"""Reference posteriors by NumPyro's NUTS, for the models of `large_models` that have none.

They take a quarter of an hour, so they are kept in the system's folder for temporary files.
"""

import hashlib
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import large_models
from benchmarks.harness import Skip


def regions(count: int) -> pd.DataFrame:
    cases = large_models.simulated_regions(count)

    def model() -> None:
        import jax.numpy as jnp
        from jax import lax
        from numpyro import distributions, sample

        k = sample("k", distributions.LogNormal(np.log(10), 0.7))
        r_mean = sample("r_mean", distributions.Normal(0.5, 0.3))
        r_sd = sample("r_sd", distributions.HalfNormal(0.3))
        seed_mean = sample("seed_mean", distributions.Normal(3, 1))
        seed_sd = sample("seed_sd", distributions.HalfNormal(1))
        r = sample("r", distributions.Normal(r_mean, r_sd).expand([count]))
        seed = sample("seed", distributions.Normal(seed_mean, seed_sd).expand([count]))
        seeded, week = jnp.exp(seed), partial(large_models.one_week, people=1e5)
        start, weeks = (1e5 - seeded, seeded / 2, seeded / 2), jnp.tile(jnp.exp(r), (10, 1))
        means = 0.2 * lax.scan(week, start, weeks)[1].T
        sample("cases", distributions.NegativeBinomial2(means, k), obs=cases)

    chains = {
        "num_chains": 4,
        "num_warmup": 1000,
        "num_samples": 2500,
        "chain_method": "sequential",
    }
    return _stored(cases, partial(_draws, model, chains))


def natural_history() -> pd.DataFrame:
    values, errors = large_models.natural_history_data()
    medians, spreads = np.array(list(large_models.NATURAL_HISTORY.values())).T

    def model() -> None:
        import jax.numpy as jnp
        from jax import lax
        from numpyro import deterministic, distributions, sample

        scores = sample("_scores", distributions.Normal().expand([len(medians)]))
        pairs = zip(large_models.NATURAL_HISTORY, medians * jnp.exp(spreads * scores), strict=True)
        rates = {name: deterministic(name, value) for name, value in pairs}
        step, start = partial(large_models.two_years, rates=rates, xp=jnp), tuple(jnp.eye(5)[0])
        steps = jnp.stack(lax.scan(step, start, large_models.AGES)[1], axis=1)
        sample(
            "y", distributions.Normal(steps[large_models.OBSERVED_AGES].ravel(), errors), obs=values
        )

    chains = {"num_chains": 24, "num_warmup": 500, "num_samples": 500, "chain_method": "vectorized"}
    settings = {"dense_mass": True, "target_accept_prob": 0.9, "max_tree_depth": 8}
    return _stored(values, partial(_draws, model, chains, **settings))


def file_for(data: Any) -> Path:
    """Where the reference for these data is kept."""
    name = hashlib.sha256(data.tobytes()).hexdigest()[:16]
    return Path(tempfile.gettempdir(), f"calib-reference-{name}.parquet")


def _stored(data: Any, compute: Callable[[], pd.DataFrame]) -> pd.DataFrame:
    if not file_for(data).exists():
        compute().to_parquet(file_for(data))
    return pd.read_parquet(file_for(data))


def _draws(model: Any, chains: dict[str, Any], **settings: Any) -> pd.DataFrame:
    """The draws. `attrs` has the fewest `effective` ones, and the `gradients` for 1,000."""
    try:
        import jax
        import numpyro
    except ImportError:
        raise Skip("NumPyro is not installed") from None

    numpyro.enable_x64()
    kernel = numpyro.infer.NUTS(model, init_strategy=numpyro.infer.init_to_median, **settings)
    sampler = numpyro.infer.MCMC(kernel, progress_bar=False, **chains)
    sampler.run(jax.random.key(0), extra_fields=("num_steps",))
    found = {k: v for k, v in sampler.get_samples(group_by_chain=True).items() if k[0] != "_"}
    summary = numpyro.diagnostics.summary(found).values()
    if max(np.max(each["r_hat"]) for each in summary) > 1.03:
        raise RuntimeError("The reference's chains have not mixed.")
    table = pd.DataFrame(large_models.by_element({k: np.concatenate(v) for k, v in found.items()}))
    fewest = float(min(np.min(each["n_eff"]) for each in summary))
    steps = float(sampler.get_extra_fields()["num_steps"].sum())
    table.attrs = {"effective": fewest, "gradients": 1000 * steps / fewest}
    return table
