"""Groups that inform each other: one mechanism, to which a model supplies a likelihood.

`terms` and `likelihood` say what goes in. `conditional` fits at one spread between groups,
`spread` averages over that, `reading` turns the fits into stocks, and `run` joins them.
"""
