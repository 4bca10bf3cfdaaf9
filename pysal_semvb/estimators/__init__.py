"""The public model classes and the table of methods."""
