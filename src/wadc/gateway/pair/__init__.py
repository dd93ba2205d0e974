"""Two gateways that stand by for each other: who is active, what they tell each other, and what they copy."""
