"""What the gateway offers to others: the page, SCADA, the stream out and the operator's console."""
