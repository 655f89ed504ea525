"""Turns a model's dropout off for a while, also when several threads use it at once. Needs no torch."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any


@dataclass
class _Use:
    users: int = 0
    training: list[Any] = field(default_factory=list)
    """The modules that were in training mode."""


_lock = threading.Lock()
_uses: dict[int, _Use] = {}


@contextmanager
def without_dropout(model: Any) -> Iterator[None]:
    """Unlike `eval()` and then `train()`, this gives each module its own mode back, once the last user is done."""
    modules = model.modules() if hasattr(model, "modules") else ()  # an export has none
    with _lock:
        use = _uses.setdefault(id(model), _Use())
        use.users += 1
        for module in modules:
            if module.training:
                module.training = False
                use.training.append(module)
    try:
        yield
    finally:
        with _lock:
            use.users -= 1
            if not use.users:
                del _uses[id(model)]
                for module in use.training:
                    module.training = True
