"""Which rows are the header, the records and the rest, and whose labels hold for others."""
