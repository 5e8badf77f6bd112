"""Ways to look at results and to trust them: figures, the report, masks and completeness."""
