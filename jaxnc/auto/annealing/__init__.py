"""Population annealing: the default's engine under `jit`, and for shapes that no proposal fits."""
