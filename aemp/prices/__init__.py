"""Getting day-ahead prices, and sending them to the sites."""
