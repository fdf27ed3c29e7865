"""From bandpowers to a likelihood, and to the files that samplers read."""
