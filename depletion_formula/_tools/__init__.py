"""From one fitted stock to a whole fishery, and the field checks beside a fit."""
