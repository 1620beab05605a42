"""Text becomes regressor rows and filters. It is interpreted, never executed."""
