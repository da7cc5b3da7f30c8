"""The result of a run, and its forms: text, HTML and saved files."""
