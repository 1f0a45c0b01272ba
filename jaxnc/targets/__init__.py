"""Each kind of model becomes a `Density`."""
