"""Simulate depletion experiments, and use simulation to plan how long to fish."""
