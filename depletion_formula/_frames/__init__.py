"""A frame as people keep it: its columns by name, its groups and its times."""
