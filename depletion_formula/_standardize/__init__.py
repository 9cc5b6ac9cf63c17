"""Standardize the catch rates of individual trips for fishing power and trip limits."""
