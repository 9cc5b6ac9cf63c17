"""Read tables from text files, workbooks and Parquet, and write results to files.

Start with `read`, whose docstring lists the steps of reading and the module for each.
"""
