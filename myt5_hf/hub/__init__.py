"""The one client of the Hugging Face Hub: finding, listing, downloading and retrying.

Start with `locations`, which turns a name into a local file. `client` makes the requests, and has
the one retry loop. `dataset_files` reads a dataset's files itself, and `datasets` leaves that to
the library of the same name. `origins` knows which repository a local folder is a copy of.
"""
