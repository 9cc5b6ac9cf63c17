"""Trips into standardised catch rates."""
