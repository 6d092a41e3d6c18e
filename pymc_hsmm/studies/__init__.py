"""Work that fits or scores many times, and the simulated lake."""
