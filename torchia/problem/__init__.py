"""What is asked of a design."""
