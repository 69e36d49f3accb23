"""What is known of a network, what was designed for it, and what then reaches whom."""
