"""A graph whose edges carry sign codes: its building, its file, and walks on it."""
