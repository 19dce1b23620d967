"""A command's route, from its overrides to its outcomes."""
