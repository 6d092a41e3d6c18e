"""The two tasks that join the layers below: sampling, and storing the result."""
