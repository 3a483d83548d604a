"""The inputs as the service holds them: fed by files and messages, and kept across restarts."""
