"""From a recording's columns to the terminals and signals that the mode meter takes."""
