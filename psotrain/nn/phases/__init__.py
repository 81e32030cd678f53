"""What carries a plan out: a phase for each of its stages, and the trainer that runs them."""
