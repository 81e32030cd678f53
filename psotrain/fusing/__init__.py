"""Captures a step of a hot loop as one pure function of tensors, to run again or to compile."""
