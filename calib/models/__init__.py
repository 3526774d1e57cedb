"""The five shipped models. Each implements a published model, and is a worked example.

- `cervical`: HPV and cervical cancer, as a cohort model and as a microsimulation.
- `dementia`: nursing-home stays. It is the smallest, so read it first.
- `demography`: births, deaths, marriages, work and income in a population, year by year.
- `metapop`: influenza in regions and age groups, as differential equations.
- `risk`: the incidence of a disease under risk factors.

In each, `settings.py` holds the config's `model` key, and its `load` puts the parts together. The
core never imports this package. Users' own models are run by `calib.user_models`.
"""
