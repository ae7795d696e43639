"""What the user already has of the object: reading it, placing it in the scanner, and testing it."""
