"""The verbs: they check input and hand it to a method."""
