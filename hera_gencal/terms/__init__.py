"""What an instrument can hold, one folder for each term."""
