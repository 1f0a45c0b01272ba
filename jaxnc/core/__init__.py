"""What every method shares: targets, draws, results, batching and autocorrelation."""
