"""The default: importance sampling and population annealing, and the drivers that run them."""
