"""Hold jaxgame to a collection of published models: `python -m experiments.collection`.

Prints each wrong or undecided kind of point, and then the tables. Exits with status 1 if an answer
is wrong or a tool crashes. A run that was stopped goes on from where it was.
"""

import argparse
import dataclasses
import json
import sys
import time
import traceback
import warnings
from pathlib import Path

import jax

from experiments.collection.checks import DETERMINISTIC, STOCHASTIC, checks_of
from experiments.collection.models import MODELS
from experiments.collection.study import Study
from experiments.collection.tables import tables


def run(study: Study, wanted: list[str], file: Path, again: bool) -> tuple[dict, bool]:
    """One model's verdicts, of which each is saved at once, and whether no check crashed."""
    saved = json.loads(file.read_text(encoding="utf-8")) if file.exists() else {}
    checks = {name: check for name, check in checks_of(study.entry).items() if name in wanted}
    for name, check in checks.items():
        if again or name not in saved:
            saved.pop(name, None)
            began = time.process_time()
            try:
                verdict = check(study)
            except Exception:  # It is reported, and is tried again by the next run.
                print(f"{study.entry.name}, {name}: CRASHED\n{traceback.format_exc()}", flush=True)
            else:
                seconds = {"seconds": round(time.process_time() - began, 1)}
                saved[name] = verdict and dataclasses.asdict(verdict) | seconds
            (part := file.with_suffix(".part")).write_text(json.dumps(saved), encoding="utf-8")
            part.replace(file)
        for example in (saved.get(name) or {}).get("examples", ()):
            print(f"{study.entry.name}, {name}: {example}", flush=True)
    return {name: saved[name] for name in checks if name in saved}, checks.keys() <= saved.keys()


def main(arguments: list[str] | None = None) -> int:
    checks = [*DETERMINISTIC, *STOCHASTIC]
    parser = argparse.ArgumentParser(prog="python -m experiments.collection", description=__doc__)
    parser.add_argument("only", nargs="*", help="models, subjects or families: ricker games map")
    parser.add_argument("--checks", nargs="+", choices=checks, default=checks, metavar="CHECK")
    parser.add_argument("--scale", type=float, default=1.0, help="the part of the points to take")
    parser.add_argument("--again", action="store_true", help="do not reuse earlier verdicts")
    parser.add_argument("--out", type=Path, default=Path("collection"), help="default: collection")
    options = parser.parse_args(arguments)
    words = {name: {name, entry.subject, entry.kind} for name, entry in MODELS.items()}
    for word in set(options.only).difference(*words.values()):
        parser.error(f"No model, subject or family is {word!r}. The models: {', '.join(MODELS)}.")
    if not 0 < options.scale < float("inf"):
        parser.error("--scale must be a positive number.")
    verdicts, references = options.out / f"scale-{options.scale:g}", options.out / "referee"
    try:
        verdicts.mkdir(parents=True, exist_ok=True)
        references.mkdir(exist_ok=True)
    except OSError as error:
        parser.error(f"Cannot make the folder {options.out}: {error.strerror}.")

    results, good = {}, True
    for name, entry in MODELS.items():
        if not options.only or words[name] & set(options.only):
            study, file = Study(entry, options.scale, references), verdicts / f"{name}.json"
            with warnings.catch_warnings(action="ignore"):  # Undecided points are counted.
                results[name], whole = run(study, options.checks, file, options.again)
            good &= whole and not any(v and v["wrong"] for v in results[name].values())
            jax.clear_caches()  # Or the code of every model would stay in memory.
    print(f"\n{tables(results)}")
    return int(not good)


if __name__ == "__main__":
    sys.exit(main())
