"""Ways to read data that earlier releases offered, and that the package no longer uses."""

from collections.abc import Sequence
from dataclasses import fields

from myt5_hf.data import examples
from myt5_hf.files.table import ReadOptions


class DataOptions(examples.DataOptions):
    """The data options as they were given while those for reading a table were an object of their own."""

    def __init__(
        self,
        reading: ReadOptions | None = None,
        languages: Sequence[str] | None = None,
        target_language: str | None = None,
        skip_bad_records: bool = False,
        validation_share: float | None = None,
        token: str | None = None,
        **read_options: object,  # `dataclasses.replace` passes every field by its name
    ) -> None:
        if reading is not None:
            read_options |= {field.name: getattr(reading, field.name) for field in fields(ReadOptions)}
        super().__init__(
            languages=languages,
            target_language=target_language,
            skip_bad_records=skip_bad_records,
            validation_share=validation_share,
            token=token,
            **read_options,  # type: ignore[arg-type]
        )

    @property
    def reading(self) -> ReadOptions:
        return self
