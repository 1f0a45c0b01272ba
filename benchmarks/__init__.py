"""Measurements of accuracy and speed. Run them from the checkout: `python -m benchmarks.NAME`."""
