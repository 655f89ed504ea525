"""Reads a corpus once and writes it as encoded shards."""

from concurrent.futures import FIRST_EXCEPTION, wait
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path
from typing import Any

from tqdm import tqdm

from myt5_hf.codec.codec import Codec, available_cores
from myt5_hf.codec.unicode_form import FormCheck
from myt5_hf.diagnostics import show, skipped_lines
from myt5_hf.errors import MyT5Error
from myt5_hf.files.outputs import is_empty
from myt5_hf.files.recipes import differences, expand_path
from myt5_hf.files.records import Record, result_header
from myt5_hf.hub.client import OutageError, RetryPolicy
from myt5_hf.pretraining.corpora import list_corpora, list_folder, pinned
from myt5_hf.pretraining.mixture import treatment_lines
from myt5_hf.pretraining.prepared import encoding_jobs as lanes
from myt5_hf.pretraining.prepared import shards as layout
from myt5_hf.pretraining.prepared.planning import make_plan, plan_settings, write_held_out
from myt5_hf.pretraining.readers import Corpus
from myt5_hf.pretraining.recipe import PretrainingRecipe
from myt5_hf.pretraining.starting_point import with_inherited_form
from myt5_hf.process import SPAWN, worker_pool


def prepare(
    recipe: PretrainingRecipe,
    codec: Codec,
    output: Path,
    *,
    part: tuple[int, int] = (1, 1),
    everything: bool = False,
    workers: int | None = None,
) -> dict[str, Any]:
    """Goes on with whatever `output` holds, and makes damaged files again. `part` is this machine's number, from 1,
    and the number of machines; whichever finds all parts done writes the manifest."""
    if not 1 <= part[0] <= part[1]:
        raise MyT5Error(f"parts run from 1/{part[1]} to {part[1]}/{part[1]}, so there is no {part[0]}/{part[1]}")
    recipe = with_inherited_form(recipe)
    try:
        plan, corpora = _plan(recipe, plan_settings(recipe, codec, everything), output)
        show(treatment_lines(recipe.data))
        check = FormCheck(codec.encode, recipe.data.normalise, "sampled documents")
        for entry in plan["languages"].values():
            check.add(layout.read_held_out(output, entry["held_out"]))
        check.warn()
        jobs = _jobs(plan, output)
        own = sorted(jobs, key=lambda job: -(job.quota or 0))[part[0] - 1 :: part[1]]
        _write_lanes(recipe, codec, plan, corpora, own, workers or available_cores())
    except OutageError as error:
        raise OutageError(f"{error}; the same command goes on from here") from error
    return _finish(plan, jobs, output)


def _plan(recipe: PretrainingRecipe, settings: Record, output: Path) -> tuple[Record, dict[str, Corpus]]:
    data, stored = recipe.data, _stored_plan(output)
    source = Path(expand_path(data.path)).resolve() if data.path else None
    if source and layout.is_prepared(source):
        raise MyT5Error(f"{data.path} is prepared already; --data takes the text")
    if source and output.resolve().is_relative_to(source):
        raise MyT5Error(f"{output} lies within the corpus, and would be read as part of it; choose another output")
    if stored:
        _refuse_changes(output, stored["settings"] | {"data": _data_settings(stored)}, settings)
    listing = list_folder(data) if source else None
    corpora = list_corpora(
        pinned(data, stored["revision"] if stored else None), listing, RetryPolicy(recipe.run.outage_minutes)
    )
    show(f"  {language}: {corpus.describe()}" for language, corpus in corpora.items())
    show(skipped_lines(listing.skipped if listing else {}))
    if stored is None:
        plan = make_plan(recipe, settings, corpora, output)
        if not (output / layout.PLAN).exists():  # another machine may have been quicker
            layout.write_record(output / layout.PLAN, plan)
        stored = layout.read_record(output / layout.PLAN)
        begun = stored["settings"] | {"data": _data_settings(stored)}
        _refuse_changes(output, {"settings": begun, "revision": stored["revision"]}, plan)
    before = {language: entry["corpus"] for language, entry in stored["languages"].items()}
    now = {language: corpus.identity() for language, corpus in corpora.items()}
    _refuse_changes(output, {"languages": list(before), **before}, {"languages": list(now), **now})
    for language, entry in stored["languages"].items():
        try:
            layout.check_content(output, entry["held_out"])
        except MyT5Error:
            write_held_out(recipe, corpora[language], output, entry["prefix"])
            layout.check_content(output, entry["held_out"])
    return stored, corpora


def _data_settings(plan: Record) -> Record:
    """A plan's data settings, with those that it may predate."""
    return layout.EARLIER_DATA_SETTINGS | plan["settings"]["data"]


def _stored_plan(output: Path) -> Record | None:
    if (output / layout.PLAN).exists() and layout.is_prepared(output):
        return layout.read_record(output / layout.PLAN)
    # The plan is written after the held-out documents, so this may be a run that stopped between the two.
    ours = (output / layout.HELD_OUT).is_dir() and all(
        path.name in (layout.HELD_OUT, layout.PLAN) or path.name.startswith(".") for path in output.iterdir()
    )
    if output.is_file() or (output.is_dir() and not is_empty(output) and not ours):
        raise MyT5Error(f"{output} is not empty; choose another output folder")
    return None


def _refuse_changes(output: Path, stored: Record, now: Record) -> None:
    if changes := list(differences(stored, now)):
        raise MyT5Error(
            f"{output} was begun with other settings or data: {'; '.join(changes[:8])}; choose another output"
        )


def _jobs(plan: Record, output: Path) -> list[lanes.LaneJob]:
    digest = layout.checksum(plan)
    data = _data_settings(plan)
    return [
        lanes.LaneJob(
            output,
            f"{entry['prefix']}-{index:03d}",
            digest,
            language,
            index,
            quota,
            data["spelled_share"],
            data["normalise"],
        )
        for language, entry in plan["languages"].items()
        for index, quota in enumerate(entry["quotas"])
    ]


def _write_lanes(
    recipe: PretrainingRecipe,
    codec: Codec,
    plan: Record,
    corpora: dict[str, Corpus],
    jobs: list[lanes.LaneJob],
    workers: int,
) -> None:
    found = {job: job.progress(layout.check_content) for job in tqdm(jobs, "Checking", unit="lane", delay=2)}
    pending = {job: progress for job, progress in found.items() if not (progress and progress["done"])}
    if not pending:
        return
    (jobs[0].folder / layout.MANIFEST).unlink(missing_ok=True)
    entries = {job.language: plan["languages"][job.language] for job in pending}
    parts = {name: corpora[name].lanes(entry["start"], len(entry["quotas"])) for name, entry in entries.items()}
    options = recipe.data.skip_bad_records, max(workers // len(pending), 1), lanes.SHARD_BYTES
    writers = [lanes.LaneWriter(job, parts[job.language][job.index], pending[job], *options) for job in pending]
    total = sum(job.quota or 0 for job in pending) or None
    with tqdm(
        desc="Encoding", total=total, initial=sum(map(lanes.ids_in, pending.values())), unit="id", unit_scale=True
    ) as bar:
        if workers == 1 or len(writers) == 1:
            for writer in writers:
                writer.run(codec, bar.update)
        else:
            _run_in_pool(writers, codec, min(workers, len(writers)), bar)
        bar.total = bar.n  # a small language ends before its quota


def _run_in_pool(writers: list[lanes.LaneWriter], codec: Codec, workers: int, bar: Any) -> None:
    counter = SPAWN.Value("q", bar.n)
    try:
        with worker_pool(workers, lanes.set_up_worker, codec, counter) as pool:
            running = {pool.submit(lanes.run_in_worker, writer) for writer in writers}
            while running:
                ended, running = wait(running, 0.5, FIRST_EXCEPTION)
                for future in ended:
                    future.result()
                bar.update(counter.get_obj().value - bar.n)
    except BrokenProcessPool:
        raise MyT5Error("a worker was killed, perhaps for want of memory; run again, with fewer --workers") from None


def _finish(plan: Record, jobs: list[lanes.LaneJob], output: Path) -> dict[str, Any]:
    done = {job: progress for job in jobs if (progress := job.progress()) and progress["done"]}
    languages = {}
    for language, entry in plan["languages"].items():
        own = [progress for job, progress in done.items() if job.language == language]
        shards = [shard for progress in own for shard in progress["shards"]]
        languages[language] = {
            "size": entry["size"],
            "documents": sum(shard["documents"] for shard in shards),
            "ids": sum(map(lanes.ids_in, own)),
            "whole": len(own) == len(entry["quotas"]) and all(progress["whole"] for progress in own),
            "bad_records": sum(progress["bad_records"] for progress in own),
            "held_out": entry["held_out"],
            "shards": shards,
        }
    if finished := len(done) == len(jobs):
        if not any(entry["ids"] for entry in languages.values()):
            raise MyT5Error("the data holds no documents")
        manifest = {**plan["settings"], "revision": plan["revision"], "languages": languages}
        layout.write_record(output / layout.MANIFEST, manifest)
    return {
        **result_header("preparation"),
        "inventory": plan["settings"]["inventory"],
        **{name: _data_settings(plan)[name] for name in ("spelled_share", "normalise")},
        "finished": finished,
        "lanes": len(jobs),
        "lanes_done": len(done),
        "languages": {
            name: {key: entry[key] for key in ("documents", "ids", "whole", "bad_records")}
            for name, entry in languages.items()
        },
    }
