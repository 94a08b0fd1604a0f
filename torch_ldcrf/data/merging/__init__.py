"""Gives each text one answer, whatever tools, people and exports have labelled it."""
