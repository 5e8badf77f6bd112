"""Reading of the user's inputs: finding files, downloading them, and turning them into frames and catalogues.

`inputs` lists the files, `downloads` fetches the remote ones, and `frames.read_frames` reads one file.
"""
