"""Raw text: how it is split into tokens and sentences, and character spans in it."""
