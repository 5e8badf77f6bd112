"""What `lfda_stream.pbs` writes its scripts from: the dialect of each scheduler, and the templates."""
