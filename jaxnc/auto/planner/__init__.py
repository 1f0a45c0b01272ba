"""The default outside `jit`: one loop on the host, around a model that alone is compiled."""
