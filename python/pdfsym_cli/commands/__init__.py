"""A module for each command: `register` adds its options, and `run` does its work.

They import the library only when they run, so that --help is quick.
"""
