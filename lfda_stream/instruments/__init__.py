"""What headers mean: the general FITS rules, and what each instrument does in its own way."""
