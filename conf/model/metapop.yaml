name: metapop
_target_: calib.models.metapop.Metapop
about: Influenza by age and region. `inputs` describes the area, and `observed` holds its admissions.
observed: null
noise: poisson
loss: regional
weights: normalised
