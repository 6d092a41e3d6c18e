"""From a model to draws: `plan` chooses the steps, and the runner runs them."""
