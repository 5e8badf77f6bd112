"""Find satellite and meteor trails in sky-survey images."""
