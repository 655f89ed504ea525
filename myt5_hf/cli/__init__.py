"""The `myt5` command: argument wiring only, a file for each command."""
