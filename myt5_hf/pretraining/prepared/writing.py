"""`myt5 prepare`: reads a corpus once, and writes it as encoded shards.

It makes a plan or reads the folder's own, runs the jobs that are not done, and writes the manifest.
Each step keeps what is there, so the same command starts, resumes and mends a folder.
"""

from pathlib import Path
from typing import TYPE_CHECKING

from myt5_hf.codec.codec import Codec, available_cores
from myt5_hf.codec.unicode_form import FormCheck
from myt5_hf.compat.releases import release_of_record
from myt5_hf.diagnostics import progress_bar, show, skipped_lines
from myt5_hf.errors import MyT5Error
from myt5_hf.files.guards import sole_writer_of_folder
from myt5_hf.files.outputs import is_empty
from myt5_hf.files.recipes import differences, expand_path
from myt5_hf.files.records import Record, Result, result_header
from myt5_hf.hub.client import OutageError, RetryPolicy
from myt5_hf.pretraining.corpora import (
    changed_languages,
    changed_text_message,
    fingerprints_of,
    list_corpora,
    list_files,
    pin_revision,
    setup_progress,
)
from myt5_hf.pretraining.mixture import treatment_lines
from myt5_hf.pretraining.prepared import encoding_jobs, shards
from myt5_hf.pretraining.prepared.encoding_jobs import EncodingJob, ShardWriter, ids_in
from myt5_hf.pretraining.prepared.plan import (
    make_plan,
    plan_settings,
    starts_with_held_out,
    write_held_out,
)
from myt5_hf.pretraining.readers import Corpus
from myt5_hf.pretraining.recipe import PretrainingRecipe
from myt5_hf.pretraining.starting_point import with_inherited_form

if TYPE_CHECKING:
    from tqdm import tqdm

_LISTED_CHANGES = 8
_REPORTED_KEYS = ("documents", "ids", "whole", "bad_records")


def prepare(
    recipe: PretrainingRecipe,
    codec: Codec,
    output: Path,
    *,
    part: tuple[int, int] = (1, 1),
    everything: bool = False,
    workers: int | None = None,
) -> Result:
    """Encodes the recipe's data into `output`, resuming from whatever that folder holds.

    Args:
        part: This machine's number, from 1, and the number of machines. Whichever machine finds
            all parts done writes the manifest.
        everything: Take all the text, and not only as much as the recipe will read.
        workers: How many processes encode. The default is one for each core.
    """
    machine, machines = part
    if not 1 <= machine <= machines:
        raise MyT5Error(f"parts run from 1/{machines} to {machines}/{machines}, so there is no {machine}/{machines}")
    recipe = with_inherited_form(recipe)
    preparation = _Preparation(recipe, codec, output)
    with sole_writer_of_folder(output, part=f"{machine}" if machine > 1 else ""):
        try:
            preparation.open(plan_settings(recipe, codec, everything))
            jobs = preparation.jobs()
            # Dealing the largest jobs first gives the machines about equal work.
            by_size = sorted(jobs, key=lambda job: -(job.quota or 0))
            preparation.run_jobs(by_size[machine - 1 :: machines], workers or available_cores())
        except OutageError as error:
            raise OutageError(f"{error}; the same command goes on from here") from error
        return preparation.finish(jobs)


class _Preparation:
    """The work on one output folder. Call `open` first."""

    plan: Record
    corpora: dict[str, Corpus]

    def __init__(self, recipe: PretrainingRecipe, codec: Codec, output: Path) -> None:
        self.recipe = recipe
        self.codec = codec
        self.output = output

    # The plan

    def open(self, settings: Record) -> None:
        """Finds the corpora, and reads or makes the plan. A plan for other work is refused."""
        stored = self._stored_plan()
        self._check_source()
        if stored:
            self._refuse_changes(_settings_of(stored), settings)
        self.corpora = self._list_corpora(stored)
        self.plan = stored or self._write_plan(settings)
        self._refuse_other_data()
        if stored:
            self._refuse_changed_text()
        self._mend_held_out()
        show(treatment_lines(self.recipe.data))
        self._check_unicode_form()

    def _stored_plan(self) -> Record | None:
        """The folder's plan, or None if the folder is free to be used."""
        output = self.output
        if (output / shards.PLAN).exists() and shards.is_prepared(output):
            return shards.read_record(output / shards.PLAN)
        has_files = output.is_dir() and not is_empty(output)
        if output.is_file() or (has_files and not _was_stopped_while_planning(output)):
            raise MyT5Error(f"{output} is not empty; choose another output folder")
        return None

    def _check_source(self) -> None:
        path = self.recipe.data.path
        if not path:
            return
        source = Path(expand_path(path)).resolve()
        if shards.is_prepared(source):
            raise MyT5Error(f"{path} is prepared already; --data must be the original text")
        if self.output.resolve().is_relative_to(source):
            raise MyT5Error(
                f"{self.output} lies within the corpus, and would be read as part of it; choose another output"
            )

    def _list_corpora(self, stored_plan: Record | None) -> dict[str, Corpus]:
        data = self.recipe.data
        if stored_plan:
            data = pin_revision(data, stored_plan["revision"])
        release = release_of_record(stored_plan)
        listing = list_files(data, release) if data.path else None
        corpora = list_corpora(release.with_its_quotes(data), listing, RetryPolicy(self.recipe.run.outage_minutes))
        show(f"  {language}: {corpus.describe()}" for language, corpus in corpora.items())
        if listing:
            show(skipped_lines(listing.skipped))
        return corpora

    def _write_plan(self, settings: Record) -> Record:
        """Makes and writes the plan. If another machine was quicker, its plan must agree."""
        path = self.output / shards.PLAN
        own = make_plan(self.recipe, settings, self.corpora, self.output)
        if not path.exists():
            shards.write_record(path, own)
        stored = shards.read_record(path)
        begun = {"settings": _settings_of(stored), "revision": stored["revision"]}
        begun["fingerprints"] = stored.get("fingerprints", {})
        self._refuse_changes(begun, own)
        return stored

    def _refuse_other_data(self) -> None:
        """Refuses corpora that are not those which the plan was made for."""
        planned = {name: entry["corpus"] for name, entry in self.plan["languages"].items()}
        found = {name: corpus.identity() for name, corpus in self.corpora.items()}
        self._refuse_changes({"languages": list(planned), **planned}, {"languages": list(found), **found})

    def _refuse_changed_text(self) -> None:
        """Refuses text that has its old size, but not its old content or order."""
        if "fingerprints" in self.plan:
            changed = changed_languages(self.plan["fingerprints"], fingerprints_of(self.corpora))
        elif self.plan["revision"]:
            changed = []  # a commit on the Hub cannot change
        else:
            # An old plan has no fingerprints, but its held-out documents show a shuffle too.
            changed = [
                language
                for language, entry in self.plan["languages"].items()
                if not starts_with_held_out(self.corpora[language], self.recipe.data, entry["held_out"])
            ]
        if changed:
            raise MyT5Error(f"cannot resume {self.output}, as {changed_text_message(changed)}")

    def _refuse_changes(self, stored: Record, now: Record) -> None:
        changes = list(differences(stored, now))
        if changes:
            listed = "; ".join(changes[:_LISTED_CHANGES])
            raise MyT5Error(f"{self.output} was started with other settings or data: {listed}; choose another output")

    def _mend_held_out(self) -> None:
        for language, entry in self.plan["languages"].items():
            try:
                shards.check_content(self.output, entry["held_out"])
            except MyT5Error:
                write_held_out(self.recipe, self.corpora[language], self.output, entry["prefix"])
                shards.check_content(self.output, entry["held_out"])

    def _check_unicode_form(self) -> None:
        check = FormCheck(self.codec.encode, self.recipe.data.normalise, "sampled documents")
        for entry in self.plan["languages"].values():
            check.add(shards.read_held_out(self.output, entry["held_out"]))
        check.warn()

    # The jobs

    def jobs(self) -> list[EncodingJob]:
        """The plan's jobs, for all machines: one for each partition of each language."""
        plan_checksum = shards.checksum(self.plan)
        data = shards.data_settings(self.plan["settings"])
        jobs = []
        for language, entry in self.plan["languages"].items():
            for index, quota in enumerate(entry["quotas"]):
                job = EncodingJob(
                    folder=self.output,
                    name=f"{entry['prefix']}-{index:03d}",
                    plan=plan_checksum,
                    language=language,
                    index=index,
                    quota=quota,
                    spelled_share=data["spelled_share"],
                    form=data["normalise"],
                )
                jobs.append(job)
        return jobs

    def run_jobs(self, jobs: list[EncodingJob], workers: int) -> None:
        """Runs those of the jobs that are unfinished, or whose shards are damaged."""
        pending = {}
        for job in setup_progress(jobs, "Checking", unit="job"):
            progress = job.progress(shards.check_content)
            if not progress or not progress["done"]:
                pending[job] = progress
        if not pending:
            return
        (self.output / shards.MANIFEST).unlink(missing_ok=True)
        writers = self._writers(pending, threads=max(workers // len(pending), 1))
        processes = min(workers, len(writers))

        total = sum(job.quota or 0 for job in pending) or None
        written = sum(ids_in(progress) for progress in pending.values())
        bar: tqdm[None] = progress_bar(None, "Encoding", total=total, initial=written, unit="id", unit_scale=True)
        with bar:
            if processes == 1:
                for writer in writers:
                    writer.run(self.codec, bar.update)
            else:
                encoding_jobs.run_in_pool(writers, self.codec, processes, bar.update)
            bar.total = bar.n  # a small language ends before its quota

    def _writers(self, pending: dict[EncodingJob, Record | None], threads: int) -> list[ShardWriter]:
        partitions = {}
        for language in {job.language for job in pending}:
            entry = self.plan["languages"][language]
            corpus = self.corpora[language]
            partitions[language] = corpus.partitions(entry["start"], len(entry["quotas"]))

        skips = self.recipe.data.skip_bad_records
        shard_bytes = encoding_jobs.SHARD_BYTES
        writers = []
        for job, progress in pending.items():
            partition = partitions[job.language][job.index]
            writers.append(ShardWriter(job, partition, progress, skips, threads, shard_bytes))
        return writers

    # The manifest

    def finish(self, jobs: list[EncodingJob]) -> Result:
        """Writes the manifest if the jobs of all machines are done, and returns the results."""
        done: dict[str, list[Record]] = {language: [] for language in self.plan["languages"]}
        for job in jobs:
            progress = job.progress()
            if progress and progress["done"]:
                done[job.language].append(progress)
        done_count = sum(len(records) for records in done.values())
        languages = {}
        for language, entry in self.plan["languages"].items():
            languages[language] = _manifest_entry(entry, done[language])

        finished = done_count == len(jobs)
        if finished:
            self._write_manifest(languages)

        reported = {}
        for language, entry in languages.items():
            reported[language] = {key: entry[key] for key in _REPORTED_KEYS}
        settings = _settings_of(self.plan)
        return {
            **result_header("preparation"),
            "inventory": settings["inventory"],
            "spelled_share": settings["data"]["spelled_share"],
            "normalise": settings["data"]["normalise"],
            "finished": finished,
            "lanes": len(jobs),  # the released name for jobs
            "lanes_done": done_count,
            "languages": reported,
        }

    def _write_manifest(self, languages: dict[str, Record]) -> None:
        if not any(entry["ids"] for entry in languages.values()):
            raise MyT5Error("the data holds no documents")
        plan = self.plan
        manifest = {**plan["settings"], "revision": plan["revision"], "languages": languages}
        shards.write_record(self.output / shards.MANIFEST, manifest)


def _settings_of(plan: Record) -> Record:
    """A plan's settings, with those that an old plan predates."""
    return plan["settings"] | {"data": shards.data_settings(plan["settings"])}


def _was_stopped_while_planning(output: Path) -> bool:
    """Whether the folder holds only the held-out documents, which are written before the plan."""
    if not (output / shards.HELD_OUT).is_dir():
        return False
    names = {path.name for path in output.iterdir() if not path.name.startswith(".")}
    return names <= {shards.HELD_OUT, shards.PLAN}


def _manifest_entry(planned: Record, done: list[Record]) -> Record:
    """One language's entry, from its entry in the plan and the progress of its finished jobs."""
    language_shards = [shard for progress in done for shard in progress["shards"]]
    all_done = len(done) == len(planned["quotas"])
    return {
        "size": planned["size"],
        "documents": sum(shard["documents"] for shard in language_shards),
        "ids": sum(ids_in(progress) for progress in done),
        "whole": all_done and all(progress["whole"] for progress in done),
        "bad_records": sum(progress["bad_records"] for progress in done),
        "held_out": planned["held_out"],
        "shards": language_shards,
    }
