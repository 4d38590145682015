"""Commands and their display. No numerics."""
