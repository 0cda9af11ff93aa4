"""Results out to files, and back."""
