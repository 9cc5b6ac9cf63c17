"""Read the user's DataFrame: its columns, units, groups and times."""
