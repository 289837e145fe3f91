"""The laws of the random variables."""
