"""Checks of a fit's assumptions, batched over groups."""
