"""A fit in tables and sentences: `summary`, and the report of a results folder."""
