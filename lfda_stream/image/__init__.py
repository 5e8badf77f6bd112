"""What an image holds besides trails: sky, noise, seeing and sources, at each scale of the search."""
