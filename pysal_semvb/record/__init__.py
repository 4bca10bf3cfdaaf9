"""What every method is given, and the record of a fit that it gives back."""
