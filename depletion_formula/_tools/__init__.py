"""Tools that go with a depletion fit: catch tallies, density, biomass and field checks."""
