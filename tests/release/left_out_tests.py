"""The releases' tests that today's code does not pass, each with the reason.

A test is listed only if it expects a wrong result or a former failure, depends on a private detail, or fails by chance.
"""

LEFT_OUT = {
    "899b127": {
        "test_export.py::test_broken_codes_never_become_text": "has no seed, and fails if it draws eos first",
        "test_streaming.py::test_any_error_saves_the_last_whole_step": (
            "expects a traceback from the command when memory runs out; it now tries again, or names the settings"
        ),
        "test_task_files.py::test_refusals_name_the_format_and_what_to_do[a.tmx": (
            "expects TMX to be refused as XML; it is now read, and this file is refused as empty"
        ),
        "test_reference.py::test_the_reference_is_current": "compares that release's page with today's docstrings",
        "test_reference.py::test_outside_inputs_only": "lists the source files that call open(), by their old names",
    },
}
