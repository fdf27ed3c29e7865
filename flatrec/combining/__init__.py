"""The combined map of several bands, as a product of its own."""
