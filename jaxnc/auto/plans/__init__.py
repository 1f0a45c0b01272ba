"""Plans: what the planner learnt from a pilot, as a recipe with fixed loops."""
