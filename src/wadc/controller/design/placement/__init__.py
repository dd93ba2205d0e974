"""Tunes a law for many machines, each with a PMU and a known inertia, by placing its poles."""
