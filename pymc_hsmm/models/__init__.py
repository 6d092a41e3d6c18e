"""The ready-made models of `build_model`."""
