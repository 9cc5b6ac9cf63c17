"""`Fit`, and the code that turns a fit's arrays into tables, text and plots, with their units."""
