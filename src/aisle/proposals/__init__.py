"""Proposals: modules that map observations to a distribution over the latents."""
