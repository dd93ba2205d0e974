"""A model from a probe: its fit, its report and its stored form."""
