"""Holds the service's inputs, which files and messages feed, and keeps them across restarts."""
