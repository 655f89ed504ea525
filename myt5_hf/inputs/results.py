"""Result files: JSON with a kind and a format version."""

import os
import platform
import re
from pathlib import Path
from typing import Any

from myt5_hf.errors import MyT5Error
from myt5_hf.inputs.records import check_format, read_json
from myt5_hf.inputs.streams import PathLike

RESULTS_FILE = "results.json"
RESULTS_FORMAT_VERSION = 1
Result = dict[str, Any]


def result_header(kind: str) -> Result:
    return {"format_version": RESULTS_FORMAT_VERSION, "kind": kind}


def read_result(path: PathLike) -> Result:
    result = read_json(path)
    if "kind" not in result:
        raise MyT5Error(f"{path} is not a result of a myt5 command; write one with --output or --json")
    return check_format(result, RESULTS_FORMAT_VERSION, path)


def describe_processor() -> str:
    cpu_info = Path("/proc/cpuinfo")
    found = cpu_info.exists() and re.search(r"model name\s*: (.+)", cpu_info.read_text())
    return f"{found[1] if found else platform.machine()}, {os.cpu_count()} cores"
