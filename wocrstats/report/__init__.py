"""Tables, exports, plots and progress bars. Nothing here computes a statistic."""
