"""A model from machine data and ambient swings."""
