"""`wadc study`: a design made from simulated PMU data, and judged on the true grid."""
