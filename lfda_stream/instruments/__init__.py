"""Interpretation of FITS headers: the general rules for times, sites and WCS, and each instrument's departures."""
