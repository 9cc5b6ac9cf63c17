"""The methods for passes of equal effort, with their likelihood."""
