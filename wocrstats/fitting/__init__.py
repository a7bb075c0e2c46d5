"""One model's data and one fit's numbers, as plain arrays, and their saved state."""
