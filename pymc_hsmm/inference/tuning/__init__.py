"""What the steps learn during tuning: step sizes, metrics, ridges and ladders."""
