"""Check the assumptions of a fitted model.

`tests` holds the statistical tests, `run` applies them to a fit for `Fit.diagnose`, `advice` words
their failures, and `alarms` warns of the failures that are too serious to wait for `diagnose`.
"""
