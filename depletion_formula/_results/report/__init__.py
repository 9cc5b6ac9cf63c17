"""Build the HTML report of a fit: one self-contained page for readers who do not use Python.

`page` assembles the sections that `estimates`, `totals` and `reliability` render, and `html` has
the elements that they share.
"""
