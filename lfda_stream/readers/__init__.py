"""From what a user names to frames and catalogues: inputs, FITS files and text."""
