"""File formats: each reader gives columns of samples, and `recording` joins them on one time base."""
