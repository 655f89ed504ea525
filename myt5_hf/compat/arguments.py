"""The typed dictionaries and checks by which earlier releases declared arguments. Settings classes do that now."""

from collections.abc import Mapping, Sequence
from typing import Any, TypedDict, cast

from myt5_hf.data.options import Corrupting, DataOptions, TaskReading
from myt5_hf.data.tasks import METRIC_OF_TASK
from myt5_hf.decoding.settings import GenerationSettings
from myt5_hf.errors import MyT5Error, check_keys
from myt5_hf.files.recipes import Override
from myt5_hf.jobs.shared import Changes, HubSettings, WithRecipe
from myt5_hf.settings import declared


def _typed_dict(name: str, *kinds: type) -> Any:
    keys = {field.name: field.owner.__annotations__[field.name] for kind in kinds for field in declared(kind)}
    return cast(Any, TypedDict)(name, keys, total=False)


DataArguments = _typed_dict("DataArguments", TaskReading, Corrupting)
HubArguments = _typed_dict("HubArguments", HubSettings)
GenerationArguments = _typed_dict("GenerationArguments", GenerationSettings)


def data_options(given: Mapping[str, Any], token: str | None = None) -> DataOptions:
    """Returns the options that the readers take."""
    check_keys(given, DataArguments)
    return DataOptions(**given, token=token)


def overrides_of(settings: Changes, named: Mapping[str, object]) -> list[Override]:
    """Lists the changes to a recipe: `settings`, then those of `named` that were given."""
    return [*WithRecipe(settings=settings).overrides(), *(item for item in named.items() if item[1] is not None)]


def names_of(names: Sequence[str] | None) -> list[str] | None:
    """Returns names as a list. One name is not taken for a list of its letters."""
    if names is None:
        return None
    return [names] if isinstance(names, str) else list(names)


def check_task(task: str) -> None:
    """Refuses a name that is no task."""
    if task not in METRIC_OF_TASK:
        raise MyT5Error(f"there is no task {task!r}; the tasks are {', '.join(METRIC_OF_TASK)}")


def check_positive(**counts: int | None) -> None:
    """Refuses any of these arguments that is neither None nor a whole number above 0."""
    for name, count in counts.items():
        if count is not None and not (isinstance(count, int) and count > 0):
            raise MyT5Error(f"{name} must be a whole number above 0, not {count!r}")
