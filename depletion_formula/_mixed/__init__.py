"""Groups that inform each other: one mechanism, to which a model supplies a likelihood.

For group g in cluster c, a few numbers z (such as ln q) have the linear predictor::

    z[g] = X[g] θ + offset[g] + d ξ[c]        ξ[c] ~ N(0, τ²)        τ ~ half-normal

`terms` and `likelihood` say what goes in. `fitting` integrates ξ, θ and τ out, `summaries` turns
that into stocks and coefficients, and `run` joins them. `sums` adds stocks up.
"""
