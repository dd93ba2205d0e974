"""From PMU measurements to clean, slow signals and their covariances."""
