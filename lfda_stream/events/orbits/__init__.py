"""Satellites from their orbital elements: where they pass, and which one drew a trail."""
