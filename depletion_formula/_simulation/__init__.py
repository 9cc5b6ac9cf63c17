"""Experiments with a known truth, and plans made from them."""
