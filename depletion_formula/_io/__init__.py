"""Tables as people keep them: columns by name, numbers and dates as text, files."""
