"""Tables, maps, plots and output files. Knows frames, not models."""
