"""Running on a machine: its devices and processes, and the code that a user plugs in."""
