"""What shows within seconds: large swings, and the ringdowns that follow them."""
