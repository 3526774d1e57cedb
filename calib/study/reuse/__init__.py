"""Takes earlier runs into a study, for the key `reuse`. Start with `copying.py`.

| File | Job |
|---|---|
| `sources.py` | Reads runs from studies and tables, and tells what model and priors made them |
| `copying.py` | Copies each usable run once, with the density that it was drawn from |
| `prior_resemblance.py` | Tests whether runs of unknown origin are draws from the prior |
| `report.py` | Says what the search made of them, and checks that they suffice |
"""
