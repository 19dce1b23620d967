"""Settings: their schema, their checks, and the code that they name."""
