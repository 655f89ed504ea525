import shutil
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def node():
    return shutil.which("node") or pytest.skip("needs Node.js")


@pytest.fixture(scope="session")
def node_modules(node):
    folder = Path(__file__).with_name("node_modules")
    return folder if folder.is_dir() else pytest.skip("needs the JavaScript packages: run `make lint-web`")
