"""Natural modes and forced oscillations, from minutes of ambient data."""
