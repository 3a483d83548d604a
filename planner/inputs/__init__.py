"""The site file, tables and payloads, and the Problem that they make."""
