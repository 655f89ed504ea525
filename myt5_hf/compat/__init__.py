"""Keeps the promises to earlier releases.

Their stored work: `releases.py` resolves what a stored run's release did differently, and `path_rules.py` and
`first_release.py` have their ways of reading names. The rest of the package imports only these three.

Their import paths: `names.py` lists where each old module, function and class has gone, and `finder.py` makes imports
follow that list. The other modules hold functions and classes that the package itself no longer needs.
"""
