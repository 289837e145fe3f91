"""A job: its size, its script, and how it stops and goes on."""
