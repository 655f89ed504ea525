"""Keeps the import paths of earlier releases working. Nothing else in the package uses what is here.

`names.py` lists where each old module, function and class has gone, and `finder.py` makes imports follow that list.
The other modules hold functions and classes that the package itself no longer needs.
"""
