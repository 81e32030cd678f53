"""What an update rule is, and the parts that several share."""
