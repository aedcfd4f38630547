"""Day-ahead prices: the files and replies that providers give out, and the tariff that turns them into a bill."""
