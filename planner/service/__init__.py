"""The long-running service. Begin at `lifecycle`, which runs the loop, and `coordinator`, one turn of it."""
