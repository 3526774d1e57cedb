name: dementia
_target_: calib.models.dementia.Dementia
about: Nursing-home stays of people with dementia. `strata` is a table of months in the home.
people: 100
repeats: 1
