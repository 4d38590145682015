"""The equation generator: operators in, programs for the engine out."""
