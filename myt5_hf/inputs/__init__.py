"""The one place where users' files are opened, parsed and written."""
