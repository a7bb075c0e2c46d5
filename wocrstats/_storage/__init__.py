"""Saving and loading: the files, the format, and the migrations of earlier formats."""
