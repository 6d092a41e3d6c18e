"""The columns of a table: their names, their types and their cells. Nothing here needs PyMC."""
