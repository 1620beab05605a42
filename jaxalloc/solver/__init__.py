"""From the caller's arguments to one form's methods and back, with derivatives."""
