"""Markov transitions on plain arrays. They take their settings as arguments, and learn nothing."""
