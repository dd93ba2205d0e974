"""Designs from a model that probing has measured: any actuator, any PMUs, and no machine data."""
