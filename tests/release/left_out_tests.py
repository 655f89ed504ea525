"""The releases' tests that today's code does not pass, each with the reason.

A test is listed only if it expects a wrong result, or depends on a private detail.
"""

LEFT_OUT = {
    "06edacc": {},
    "899b127": {
        "test_reference.py::test_the_reference_is_current": "compares that release's page with today's docstrings",
        "test_reference.py::test_outside_inputs_only": "lists the source files that call open(), by their old names",
    },
}
