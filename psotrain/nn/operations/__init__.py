"""The calls that are linear in each argument, so that credit at their result tells those theirs."""
