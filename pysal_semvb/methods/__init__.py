"""The methods beside the default, and the table that names them all."""
