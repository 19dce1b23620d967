"""One cell, from its checked settings to a finished run."""
