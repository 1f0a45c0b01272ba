"""Each layout of draws becomes `Chains`."""
