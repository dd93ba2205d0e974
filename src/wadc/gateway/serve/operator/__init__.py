"""Who may arm, and on what conditions: the operator's socket, claims on actuators, and their test results."""
