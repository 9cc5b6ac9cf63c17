"""Batched least squares, searches and intervals. Nothing here knows about fish.

Every function solves many independent problems at once. Problems lie along the
last axis and observations along the first, so a value per problem broadcasts
against its observations as it is.
"""
