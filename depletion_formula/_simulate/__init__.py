"""Simulated logbooks, and the planning of a depletion experiment."""
