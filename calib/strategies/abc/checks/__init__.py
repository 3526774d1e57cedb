"""Whether an ABC posterior can be trusted.

`verdict` has the checks. They rest on new simulations at the posterior's draws (`predictive`), and
on how far the draws depend on their own simulations' misses (`dependence`).
"""
