"""What runs in each area: its agent, with its decisions and its bids."""
