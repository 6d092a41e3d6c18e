"""Running the chains: their state, their workers, their checkpoint, and when they stop."""
