"""Allen's open stock, with the search for its ratio and that ratio's region."""
