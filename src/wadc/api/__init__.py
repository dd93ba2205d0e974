"""The few functions for notebooks, and their results. They do their work through the same code as the commands."""
