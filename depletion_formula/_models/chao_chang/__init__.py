"""Chao and Chang's estimators, for animals that differ in catchability."""
