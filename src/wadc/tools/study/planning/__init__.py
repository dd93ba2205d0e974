"""A study on a planner's own models, or on a recorded probe: one law for all the cases, and what it takes."""
