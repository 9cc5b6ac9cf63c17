"""One HTML page of a fit, for someone who will not open Python."""
