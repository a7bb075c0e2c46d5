"""Weighted Orthogonal Components Regression."""
