"""Run the command line as ``python -m lfda_stream``, which is how job scripts call it."""

from lfda_stream.cli import main

if __name__ == "__main__":
    main()
