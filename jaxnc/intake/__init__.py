"""From a target and draws as a user gives them to a `Source`."""
