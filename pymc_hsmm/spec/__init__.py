"""What the user asks for: options, settings, formulas, and the designs that those make."""
