"""`tally`: records of what was caught into a catch for everything that was fished."""
