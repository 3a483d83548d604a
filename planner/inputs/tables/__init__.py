"""The one reader of tables, for files and payloads alike."""
