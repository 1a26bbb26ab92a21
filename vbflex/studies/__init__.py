"""What is run by hand to learn something."""
