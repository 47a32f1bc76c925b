"""Leave out each term and special rule of the default method, and see what is lost."""
