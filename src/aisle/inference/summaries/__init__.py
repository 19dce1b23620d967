"""What a user reads off weighted particles: statistics, warnings, a table and exports."""
