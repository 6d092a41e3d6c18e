"""Where the chains begin."""
