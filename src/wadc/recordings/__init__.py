"""Recordings that users bring: reading them, finding their modes, and writing the same formats."""
