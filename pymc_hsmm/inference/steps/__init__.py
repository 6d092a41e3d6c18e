"""Step methods for `pm.sample`. Each joins some moves with their tuning."""
