"""What `myt5 inspect` shows.

`morphemes` divides a short text into its codes. `fit` measures a file under each inventory, and
looks for the cause if it is long.
"""
