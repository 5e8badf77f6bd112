"""Everything that reads a user's files: FITS images, their headers, catalogues and text."""
