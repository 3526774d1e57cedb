"""The contracts through which models, strategies and the engine meet.

- `search.py` is a strategy's whole view of a study, and `checks.py` holds its verdict.
- `problem.py` is what one stage fits: a model, its parameters, the targets and a distance.
- `model.py` is what the engine needs of a model, and `blueprint.py` what a model brings to a study.
- `structure.py` is what a model can declare to the strategies that exploit its form.
- `findings.py` describes metrics, text, charts and tables as data.
- `proposal_record.py` says how runs were drawn, so that a later study can weigh them.

`space.py` and `tables.py` only keep released import paths working.
"""
