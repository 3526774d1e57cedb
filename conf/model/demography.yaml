name: demography
_target_: calib.models.demography.Demography
about: People in households, year by year. `config` is a DEMOS TOML file; without one, a synthetic population.
config: null
people: 100000
