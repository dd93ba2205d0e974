"""The supervisor's states, and the tests that open the loop."""
