"""The groups of attributes that make up the results classes, one group a file."""
