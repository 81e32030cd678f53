"""How a loss can give each row a value, and what can stand in for it."""
