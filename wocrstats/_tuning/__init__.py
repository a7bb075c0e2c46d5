"""Variants, criteria, the objective that they make, and its minimisation."""
