"""Trains a policy on an environment. Only this folder needs gymnasium."""
