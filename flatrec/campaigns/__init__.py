"""Running, storing and resuming many tasks, and their statistics. There is no physics here."""
