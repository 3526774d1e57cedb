"""What a report shows of a posterior, whichever method drew it. Every part uses the weights.

`description.py` joins the parts, and judges whether there are enough draws.

- `sample.py` puts the posterior beside its prior, in the form that the others read.
- `marginals.py` shows each parameter alone.
- `vectors.py` draws hierarchies as forest plots, and random walks as bands.
- `pairs.py` finds trade-offs, and the parameters that the data did not inform.
- `predictive.py` shows the posterior's simulations against the targets.
"""
