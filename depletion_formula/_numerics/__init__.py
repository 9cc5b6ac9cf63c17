"""Batched least squares, searches and distributions, independent of any fisheries model.

Most functions solve many independent problems at once, usually one per group. Problems lie along
the last axis and observations along the first, so an array with one value per problem, of shape
(G,), broadcasts against observations of shape (T, G).
"""
