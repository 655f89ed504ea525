"""The one client of the Hugging Face Hub."""
