"""Many evidences at once: for real data sets, for cross-validation, and along a likelihood."""
