"""A fit together with its model: its draws by name, its labels, and what they imply."""
