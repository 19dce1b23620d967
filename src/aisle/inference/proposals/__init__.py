"""Proposals that need more than `rsample` and `log_prob`."""
