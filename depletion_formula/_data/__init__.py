"""Turn the user's table and a parsed formula into the arrays that models are fitted to.

Start with `model_frame.build_model_frame`, which validates, sorts and aggregates the rows and
removes their units. `mixed_design.build_mixed_design` then adds the fixed and random effects of a
mixed model. The other modules each handle one step of those two functions.
"""
