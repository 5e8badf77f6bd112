"""Telling a trail from its look-alikes."""
