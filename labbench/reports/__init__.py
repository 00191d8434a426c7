"""Runs and lots as pages and pictures."""
