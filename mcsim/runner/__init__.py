"""Shards, stopping and progress."""
