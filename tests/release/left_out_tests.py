"""The releases' tests that today's code does not pass, each with the reason.

A test is listed only if it expects a wrong result or a former failure, depends on a private detail, or fails by chance.
"""

_EXAMPLE_ON_THE_CARD = "expects a row of the user's training data on the model card, which now shows only its form"
_OLD_REFERENCE = "compares that release's page with today's docstrings"
_BLANK_INPUT = "expects the model to invent an output for a blank input, which now stays blank"
_JOBS = "adapt bpeb build_inventory evaluate export finetune parity prepare pretrain pull push score".split()


def _signatures_in_source(file):
    """`check_names.py` checks the same signatures at run time."""
    test = f"{file}::test_each_export_has_types_its_arguments_and_an_example_that_runs"
    return {f"{test}[{name}]": "parses the source for arguments that a settings class now declares" for name in _JOBS}


LEFT_OUT = {
    "899b127": {
        "test_export.py::test_broken_codes_never_become_text": "has no seed, and fails if it draws eos first",
        "test_streaming.py::test_any_error_saves_the_last_whole_step": (
            "expects a traceback from the command when memory runs out; it now tries again, or names the settings"
        ),
        "test_task_files.py::test_refusals_name_the_format_and_what_to_do[a.tmx": (
            "expects TMX to be refused as XML; it is now read, and this file is refused as empty"
        ),
        "test_reference.py::test_the_reference_is_current": _OLD_REFERENCE,
        "test_reference.py::test_outside_inputs_only": "lists the source files that call open(), by their old names",
        "test_prefixes.py::test_one_prefix_is_used_unasked_and_another_is_refused": _EXAMPLE_ON_THE_CARD,
        **_signatures_in_source("test_reference.py"),
    },
    "b7689ed": {
        "cli/test_main.py::test_no_flag_that_names_a_file_or_a_column_drops_a_value": (
            "expects the refusal of a repeated flag, which broke programs of the releases before it"
        ),
        "data/test_prefixes.py::test_one_prefix_is_used_unasked_and_another_is_refused": _EXAMPLE_ON_THE_CARD,
        "decoding/test_long_inputs.py::test_an_input_above_the_limit_is_refused_before_any_is_run": (
            "expects infill to refuse --chunk with status 1; it has no such flag now, and refuses it with status 2"
        ),
        "demo/test_demo.py::test_training_shows_one_summary_and_one_bar": "expects the demo to start from scratch",
        "devices/test_second_device.py::test_the_simulated_device_does_as_the_cpu_does": (
            "holds each optimiser to the tolerance of fp32; Muon is newer, and works in bf16 on a device"
        ),
        "docs/test_reference.py::test_the_reference_is_current": _OLD_REFERENCE,
        **_signatures_in_source("docs/test_reference.py"),
        "finetuning/test_safe_runs.py::test_no_process_writes_until_all_have_checked_the_output": (
            "expects no folder before the check; the lock against a second run now makes it"
        ),
        "real_models/test_real_generation.py::test_torch_and_the_export_give_the_outputs_of_transformers": _BLANK_INPUT,
        "real_models/test_real_generation.py::test_beams_under_penalties_have_the_scores_of_transformers": _BLANK_INPUT,
        "scoring/test_comparing.py::test_two_systems_are_compared_in_the_metrics_direction": (
            "expects a significant difference on two examples"
        ),
        "test_layout.py::test_the_wheel_has_every_package": "compares today's packages with that release's list",
    },
}
