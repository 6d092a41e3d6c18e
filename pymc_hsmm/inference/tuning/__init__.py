"""What the steps learn during tuning: step sizes, metrics and ladders."""
