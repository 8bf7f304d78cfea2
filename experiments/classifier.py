"""Train the beat classifier with and without its registration, and tabulate the scores.

python experiments/classifier.py folds     # the shipped model, cross-validated over its training patients
python experiments/classifier.py ds2       # trained on those outside DS2, and tested on DS2
python experiments/classifier.py ship      # trained on them all; this installs its weights
python experiments/classifier.py layer     # the waveform model on DS2, with and without a RegistrationLayer

It needs mitdb and svdb in TORCHFRECHET_DATA. Runs that are finished already are read, not repeated.
"""

import argparse
import csv
import shutil
from pathlib import Path

import numpy as np
import yaml
from _runs import CONFIGS, fit_and_test

from torchfrechet.ecg._internal import labelling
from torchfrechet.lightning import LabelledBeats

SHIPPED = "classifier_shipped"
FOLDS = 4
KINDS = ("V", "S", "fibrillation")
MODELS = {"registered": "--model.registration=true", "unregistered": "--model.registration=false"}
RECORDS = [
    str(name) for name in yaml.safe_load((CONFIGS / f"{SHIPPED}.yaml").read_text())["data"]["init_args"]["train"]
]
DS2 = [str(name) for name in LabelledBeats().splits["test"]]

Counts = dict[str, dict[str, int]]  # by record


def run(model: str, runs: Path, name: str, test: list[str]) -> tuple[Path, Counts]:
    """The weights that all records but those of `test` give, and each test record's counts."""
    # The test needs a record, and a paced one is in no training set.
    splits = f"--data.train={[one for one in RECORDS if one not in test]}", f"--data.test={test or [107]}"
    checkpoint, _ = fit_and_test(SHIPPED, 0, runs, MODELS[model], *splits, name=f"{SHIPPED}_{model}_{name}")
    with (checkpoint.parents[1] / "test/scores.csv").open() as file:
        counts = {row.pop("record"): {key: int(value) for key, value in row.items()} for row in csv.DictReader(file)}
    return checkpoint.parents[1] / "weights.npz", counts


def cells(records: list[dict[str, int]]) -> str:
    """Sensitivity / positive predictivity in per cent."""

    def share(kind: str, whole: str) -> str:
        right, total = (sum(counts[f"{kind}_{name}"] for counts in records) for name in ("right", whole))
        return f"{100 * right / total:.1f}" if total else "-"

    return " | ".join(f"{share(kind, 'marked')} / {share(kind, 'called')}" for kind in KINDS)


def print_records(counts: Counts) -> None:
    print("Each record's beats: right, of marked, of called")
    for record, one in sorted(counts.items()):
        triples = (f"{kind} {one[f'{kind}_right']} {one[f'{kind}_marked']} {one[f'{kind}_called']}" for kind in KINDS)
        print(record, *triples, sep="\t")


def held_out_weights(runs: Path) -> dict[str, Path]:
    """For each training record, the weights of the fold that did not learn from it."""
    weights = {}
    for fold in range(FOLDS):
        weights |= dict.fromkeys(RECORDS[fold::FOLDS], run("registered", runs, f"fold_{fold}", RECORDS[fold::FOLDS])[0])
    return weights


def database(name: str) -> str:
    return "svdb" if name.startswith("svdb/") else "DS2" if name in DS2 else "DS1"


def cross_validate(model: str, runs: Path) -> None:
    counts: Counts = {}
    for fold in range(FOLDS):
        counts |= run(model, runs, f"fold_{fold}", RECORDS[fold::FOLDS])[1]
    print_records(counts)
    for part in ("DS1", "DS2", "svdb"):
        print(f"| {part}, {model} | {cells([counts[Path(name).name] for name in RECORDS if database(name) == part])} |")


def compare_layer(runs: Path) -> None:
    for config in ("classifier_plain", "classifier"):
        logged = [fit_and_test(config, seed, runs)[1] for seed in range(3)]
        for peaks in ("labelled", "jittered"):
            print(f"{config}, {peaks}: macro-F1 {100 * np.mean([one[f'test/{peaks}/macro_f1'] for one in logged]):.1f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("table", choices=["folds", "ds2", "ship", "layer"])
    parser.add_argument("--models", nargs="+", choices=list(MODELS), default=list(MODELS))
    parser.add_argument("--runs", type=Path, default=Path("runs"))
    parser.add_argument("--ship", action="store_true", help="also do what ship does")
    options = parser.parse_args()
    if options.table == "layer":
        compare_layer(options.runs)
        return
    if options.table == "ship" or options.ship:
        shutil.copy(run("registered", options.runs, "all", [])[0], labelling.WEIGHTS_FILE)
    for model in options.models * (options.table != "ship"):
        if options.table == "folds":
            cross_validate(model, options.runs)
            continue
        counts = run(model, options.runs, "ds2", DS2)[1]
        print_records(counts)
        print(f"| DS2, {model} | {cells(list(counts.values()))} |")


if __name__ == "__main__":
    main()
