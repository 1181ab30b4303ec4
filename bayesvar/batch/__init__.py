"""Runs described in plain words, by flags or a TOML file, and the files that they write."""
