"""The search for whole runs."""
