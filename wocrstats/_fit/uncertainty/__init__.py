"""Which method measures the uncertainty in a fit's tuning, and the refits that it needs."""
