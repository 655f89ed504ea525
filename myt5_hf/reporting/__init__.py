"""Shows results to people.

`page` makes the HTML page of `myt5 report`, with a section for each kind of result. `figures`
draws its plots. `formatting` writes values, for that page and for the terminal's tables.
"""
