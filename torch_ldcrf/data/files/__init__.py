"""From files to sentences: encodings, formats, and which columns are inputs."""
