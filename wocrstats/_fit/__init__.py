"""A model's rows, and the numbers of one fit to them."""
