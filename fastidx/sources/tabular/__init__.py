"""What all tables share, whether they come from a file or from memory."""
