"""What a program calls. `prftps` exports it."""
