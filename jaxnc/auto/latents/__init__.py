"""Integrating out the latents of a model, given its few globals. This runs on the host."""
