"""Times: parsing them, their zones, and the regular step of a series."""
