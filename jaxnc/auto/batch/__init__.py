"""The batch runner: many members of one function, planned, checked and mended together."""
