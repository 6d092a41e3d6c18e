"""The ready-made models of `build_model`, and what they were built from."""
