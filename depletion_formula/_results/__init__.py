"""`Fit`, and arrays turned into frames, text and plots with their units back on."""
