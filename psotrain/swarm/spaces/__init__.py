"""Where a swarm searches, and what limits its steps."""
