"""Reference posteriors by NumPyro's NUTS, for the models of `large_models` that have none."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import large_models
from benchmarks.harness import Skip


def _draws(model: Any, count: int, draws: int, **settings: Any) -> pd.DataFrame:
    """The chains' draws. `attrs` has R-hat, and the gradients for 1,000 effective draws."""
    try:
        import jax
        import numpyro
    except ImportError:
        raise Skip("NumPyro is not installed") from None

    numpyro.enable_x64()
    kernel = numpyro.infer.NUTS(model, init_strategy=numpyro.infer.init_to_median, **settings)
    chains = numpyro.infer.MCMC(
        kernel,
        num_warmup=500,
        num_samples=draws,
        num_chains=count,
        progress_bar=False,
        chain_method="vectorized",
    )
    chains.run(jax.random.key(0), extra_fields=("num_steps",))
    found = {k: v for k, v in chains.get_samples(group_by_chain=True).items() if k[0] != "_"}
    summary, columns = numpyro.diagnostics.summary(found).values(), {}

    for name, values in found.items():
        flat = np.asarray(values).reshape(count * draws, -1)
        names = [name] if values.ndim == 2 else [f"{name}[{at}]" for at in range(flat.shape[1])]
        columns |= dict(zip(names, flat.T, strict=True))
    table, fewest = pd.DataFrame(columns), min(np.min(each["n_eff"]) for each in summary)
    r_hat = max(float(np.max(each["r_hat"])) for each in summary)
    steps = chains.get_extra_fields()["num_steps"].sum()
    table.attrs = {
        "effective": float(fewest),
        "gradients": float(1000 * steps / fewest),
        "r_hat": r_hat,
    }
    return table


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

    return _draws(model, 4, 2500)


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
        outputs = steps[large_models.OBSERVED_AGES].ravel()
        sample("y", distributions.Normal(outputs, errors), obs=values)

    return _draws(model, 24, 500, dense_mass=True, target_accept_prob=0.9, max_tree_depth=8)
