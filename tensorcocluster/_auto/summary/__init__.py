"""What a fit found, in words."""
