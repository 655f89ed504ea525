"""The releases' tests that today's code does not pass, each with the reason.

A test is listed only if it expects a wrong result or a former failure, depends on a private detail, or fails by chance.
"""

_REPEATED_FLAG = "gives --data or --byte-maps twice and expects the first to be ignored, which is now refused"

LEFT_OUT = {
    "06edacc": {
        "test_pretraining.py::test_resuming_with_other_settings_names_the_difference": _REPEATED_FLAG,
    },
    "899b127": {
        "test_export.py::test_broken_codes_never_become_text": "has no seed, and fails if it draws eos first",
        "test_prepared.py::test_a_dry_run_tells_what_the_run_then_takes": _REPEATED_FLAG,
        "test_prepared.py::test_an_epoch_covers_the_whole_language_once_in_no_order": _REPEATED_FLAG,
        "test_prepared.py::test_another_inventory_manifest_or_corpus_is_refused": _REPEATED_FLAG,
        "test_prepared.py::test_only_what_the_recipe_uses_is_taken_and_sizes_stay_true": _REPEATED_FLAG,
        "test_prepared.py::test_rows_depend_neither_on_the_processes_nor_on_resuming": _REPEATED_FLAG,
        "test_pretraining.py::test_resuming_with_other_settings_names_the_difference": _REPEATED_FLAG,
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
