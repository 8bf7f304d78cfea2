import multiprocessing
import os
import pkgutil
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.testing import assert_close
from torch.utils.data import DataLoader

from torchfrechet import ecg
from torchfrechet.ecg._dataset import cache

FLAT = np.zeros((2, 2000))


@pytest.fixture(scope="module")
def signals(synthetic):
    """Three records of two leads at 250 Hz, told apart by their T waves."""
    return np.stack([synthetic.record(seconds=8, leads=2, t_wave=t, seed=t).signal for t in (1, 2, 3)])


@pytest.fixture
def solved(monkeypatch):
    """The number of records in each batch that gets averaged."""
    sizes = []

    def counted(signals, fs):
        sizes.append(len(signals := list(signals)))
        return ecg.average_records(signals, fs)

    monkeypatch.setattr(cache, "average_records", counted)
    return sizes


def write(path, signal, leads=("I", "II"), fs=250):
    table = np.c_[np.arange(signal.shape[1]) / fs, signal.T]
    np.savetxt(path, table, "%.6f", ",", header=",".join(["time", *leads]), comments="")
    return path


def beats(dataset, **options):
    return torch.cat([batch["beat"] for batch in DataLoader(dataset, 8, **options)])


def test_files_of_any_rate_and_order_of_leads_give_the_true_beat_on_one_grid(synthetic, tmp_path):
    for name, fs, rows in (("a", 500, [0, 1]), ("b", 360, [1, 0]), ("c", 200, [0, 1])):
        signal = synthetic.record(fs=fs, seconds=8, leads=2).signal
        write(tmp_path / f"{name}.csv", signal[rows], np.array(["I", "II"])[rows], fs)
    dataset = ecg.MeanBeats(tmp_path, labels=[7, 8, 9], median=True)
    (batch,) = DataLoader(dataset, 3)
    assert (dataset.leads, batch["label"].tolist(), batch["index"].tolist()) == (["I", "II"], [7, 8, 9], [0, 1, 2])
    assert (batch["beat"].shape, batch["beat"].dtype, dataset.time[75]) == ((3, 2, 200), torch.float32, 0)
    assert batch["mask"].all() and batch["ok"].all() and batch["count"].tolist() == [7, 7, 7]
    for name in ("beat", "median"):
        error = batch[name].numpy() - synthetic.beat(dataset.time, leads=2)
        assert np.ptp(error, axis=-1).max() < 0.06  # of a beat of 1.4 mV; its level is the baseline filter's


def test_at_the_records_rate_an_item_is_its_average_and_masks_what_that_lacks(signals):
    average = ecg.average_beats(signals[0], 250)
    dataset = ecg.MeanBeats(signals, 250, window=(1, 1), median=True, intervals=True)
    item, inside = dataset[0], np.isin(np.rint(250 * dataset.time), np.rint(250 * average.time))
    np.testing.assert_allclose(item["beat"][:, inside], average.means[0], atol=1e-5)
    np.testing.assert_allclose(item["median"][:, inside], np.nanmedian(average.beats, 0), atol=1e-5)
    np.testing.assert_allclose(item["intervals"], [average.intervals[name][0] for name in dataset.interval_names], 1e-5)
    assert item["mask"].tolist() == [inside.tolist()] * 2


def test_amplitudes_and_axes_come_on_request_and_the_cache_heeds_the_leads_names(signals, tmp_path):
    average = ecg.average_beats(signals[0], 250)
    for leads in (["I", "II"], ["I", "aVF"]):
        options = {"leads": leads, "amplitudes": True, "axes": True, "cache": tmp_path, "on_error": "nan"}
        dataset = ecg.MeanBeats([signals[0], FLAT], 250, **options)
        with pytest.warns(UserWarning, match="flat"):
            (batch,) = DataLoader(dataset, 2)
        heights = np.transpose([average.amplitudes[name][0] for name in dataset.amplitude_names])
        np.testing.assert_allclose(batch["amplitudes"][0], heights, atol=1e-4)
        np.testing.assert_allclose(
            batch["axes"][0], [average.axes(leads)[name][0] for name in dataset.axis_names], atol=0.1
        )
        assert (
            batch["axes"][0].isfinite().all()
            and batch["amplitudes"][1].isnan().all()
            and batch["axes"][1].isnan().all()
        )


def test_a_lower_rate_does_not_alias(synthetic):
    record = synthetic.record(fs=500, seconds=8)
    for peak in record.peaks:  # 90 Hz, in step with the beats, which 100 Hz would show as 10
        near = np.arange(-100, 101)
        record.signal[0, peak + near] += 0.1 * np.cos(2 * np.pi * 90 * near / 500) * np.hanning(201)
    plain, ringing = beats(ecg.MeanBeats([synthetic.record(fs=500, seconds=8).signal, record.signal], 500, rate=100))
    assert (plain - ringing).abs().max() < 0.02


def test_timing_tells_how_the_beats_vary(synthetic):
    records = [synthetic.record(seconds=20, **options) for options in ({}, {"t_jitter": 0.01}, {"every": 5})]
    dataset = ecg.MeanBeats([record.signal for record in records], 250, timing=True)
    still, labile, ectopic = (dict(zip(dataset.timing_names, item["timing"].tolist(), strict=True)) for item in dataset)
    rr = np.diff(records[2].peaks) / 250
    assert [ectopic["rr_sd"], ectopic["rr_rmssd"]] == pytest.approx(
        [rr.std(ddof=1), np.sqrt(np.mean(np.diff(rr) ** 2))], rel=0.03
    )
    assert (still["other_beats"], ectopic["other_beats"]) == (0, pytest.approx(records[2].ventricular.mean()))
    assert still["qt_sd"] < 0.002 and labile["qt_sd"] == pytest.approx(0.01, rel=0.4)
    assert labile["warp_after"] > 2 * max(labile["warp_before"], still["warp_after"])


def test_a_record_that_fails_is_named_and_costs_no_other(signals, tmp_path):
    sources = [FLAT, signals[0], tmp_path / "absent.csv", signals[1, :1], signals[2]]
    dataset = ecg.MeanBeats(sources, 250, labels="abcde", cache=tmp_path / "cache")
    with pytest.raises(ValueError, match=r"record 2 \(.*absent.csv\): no such file.*without_failures"):
        dataset[2]
    with pytest.warns(UserWarning, match="left out 3 of 5 records.*record 0: the signal is flat"):
        kept = dataset.without_failures()
    assert [(item["index"], item["label"]) for item in kept] == [(1, "b"), (4, "e")]
    assert list(kept.failures) == [0, 2, 3] and "has 1 leads, and the dataset 2" in kept.failures[3]
    assert len(dataset) == 5


def test_on_request_a_failure_is_a_flagged_item_of_nan(signals):
    dataset = ecg.MeanBeats([signals[0], FLAT], 250, on_error="nan", median=True, intervals=True, timing=True)
    with pytest.warns(UserWarning, match="record 1: the signal is flat"):
        (batch,) = DataLoader(dataset, 2)
    assert batch["ok"].tolist() == [True, False] and "flat" in batch["note"][1]
    assert all(batch[name][1].isnan().all() for name in ("beat", "median", "intervals", "timing"))
    assert batch["beat"][0].isfinite().all() and not batch["mask"][1].any()


def test_a_missing_lead_is_masked_and_warned_of_from_the_cache_too(signals, tmp_path):
    dataset = ecg.MeanBeats([signals[0] * [[1], [np.nan]]], 250, cache=tmp_path, median=True)
    for _ in range(2):
        with pytest.warns(UserWarning, match="record 0: 1 of its leads have no samples"):
            item = dataset[0]
        assert item["mask"].any(1).tolist() == [True, False] and item["beat"].isfinite().all()


def test_leads_are_dropped_only_on_request(signals, tmp_path):
    paths = [write(tmp_path / "a.csv", signals[0, 1:], ["II"]), write(tmp_path / "b.csv", signals[0])]
    assert "its leads are I, II, and the dataset's II" in ecg.MeanBeats(paths).prepare()[1]
    chosen = beats(ecg.MeanBeats([*paths, ecg.read_record(paths[1])], leads="ii"))
    assert_close(chosen[1:], chosen[:1].expand(2, -1, -1), atol=1e-3, rtol=0)


def test_the_cache_serves_only_the_same_samples_settings_and_version(signals, tmp_path, solved, monkeypatch):
    def fetch(sources=signals, fs=250, **options):
        solved.clear()
        return beats(ecg.MeanBeats(sources, fs, cache=tmp_path, **options)), list(solved)

    first, again = fetch(), fetch(signals[::-1].copy())
    assert (first[1], again[1]) == ([3], []) and torch.equal(first[0], again[0].flip(0))
    changed = signals.copy()
    changed[1, 1, 999] += 1e-3
    assert fetch(changed)[1] == [1]
    for options in ({"fs": 251}, {"rate": 100}, {"window": (0.3, 0.4)}, {"median": True}):
        assert fetch(signals[:1], **options)[1] == [1]
    monkeypatch.setattr(cache, "VERSION", "99")
    assert fetch(signals[:1])[1] == [1]


def test_a_damaged_or_misplaced_entry_is_made_again(signals, tmp_path, solved):
    dataset = ecg.MeanBeats(signals, 250, cache=tmp_path)
    expected, (cut, flipped, swapped) = beats(dataset), sorted(tmp_path.rglob("*.npz"))
    swapped.write_bytes(cut.read_bytes())
    cut.write_bytes(cut.read_bytes()[:-30])
    flipped.write_bytes(bytes(byte ^ (place == 1000) for place, byte in enumerate(flipped.read_bytes())))
    assert torch.equal(beats(dataset), expected) and torch.equal(beats(dataset), expected)
    assert solved == [3, 3]


def test_a_cache_that_cannot_be_written_costs_a_warning(signals, tmp_path, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Path, "replace", full)
    with pytest.warns(UserWarning, match="cannot write to the cache .No space left"):
        assert ecg.MeanBeats(signals, 250, cache=tmp_path)[0]["ok"]
    assert not any(path.is_file() for path in tmp_path.rglob("*"))


def test_a_cache_that_cannot_be_made_costs_a_warning(signals, tmp_path):
    (tmp_path / "file").touch()
    with pytest.warns(UserWarning, match="file.cache: cannot write to the cache"):
        assert ecg.MeanBeats(signals, 250, cache=tmp_path / "file" / "cache")[0]["ok"]


@pytest.mark.parametrize("error", [MemoryError(), RuntimeError("DefaultCPUAllocator: can't allocate memory")])
@pytest.mark.parametrize("stage", ["_dataset.sources.as_leads", "_cohort.cut_beats", "_cohort.solve_beats"])
def test_a_record_too_large_for_memory_fails_alone_and_not_for_good(signals, tmp_path, monkeypatch, stage, error):
    work = pkgutil.resolve_name(f"torchfrechet.ecg.{stage}")

    def short_of_memory(given, *arguments, **options):
        if any(len(one.peaks) > 9 for one in given) if "solve" in stage else given.size > 4000:
            raise error
        return work(given, *arguments, **options)

    sources = [np.tile(signals[0], 2), signals[1]]
    with monkeypatch.context() as patch:
        patch.setattr(f"torchfrechet.ecg.{stage}", short_of_memory)
        [(index, reason)] = ecg.MeanBeats(sources, 250, cache=tmp_path).prepare().items()
    assert index == 0 and "too large for the memory" in reason
    assert ecg.MeanBeats(sources, 250, cache=tmp_path).prepare() == {}


@pytest.mark.skipif(multiprocessing.get_start_method() != "fork", reason="the workers must inherit the patch")
@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded", "ignore:This DataLoader will create")
def test_a_record_whose_worker_is_killed_fails_alone(signals, monkeypatch):
    def errors(_, chunk):
        if 1 in chunk:
            os.kill(os.getpid(), 9)
        return dict.fromkeys(chunk, "")

    monkeypatch.setattr(ecg.MeanBeats, "_errors", errors)
    [(index, reason)] = ecg.MeanBeats(signals, 250).prepare(workers=2).items()
    assert index == 1 and "killed" in reason


@pytest.mark.parametrize("gains", [(1e39, 1e39), (1, 1e300), (1e-50, 1e-50)])
def test_values_beyond_float32_fail_with_the_cause(signals, gains):
    assert "does not fit float32" in ecg.MeanBeats([signals[0] * np.c_[gains,]], 250).prepare()[0]


@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded", "ignore:This DataLoader will create")
@pytest.mark.parametrize(("start", "workers"), [("fork", 2), ("spawn", 1)])
def test_workers_fill_one_cache_with_the_same_records(signals, tmp_path, solved, start, workers):
    if start not in multiprocessing.get_all_start_methods():
        pytest.skip(f"needs {start}")
    expected, dataset = beats(ecg.MeanBeats(signals, 250)), ecg.MeanBeats(signals, 250, cache=tmp_path)
    loader = DataLoader(dataset, batch_sampler=[[0, 1, 2]] * 2, num_workers=workers, multiprocessing_context=start)
    assert_close([batch["beat"] for batch in loader], [expected] * 2, atol=1e-3, rtol=0)
    assert_close(beats(dataset), expected, atol=1e-3, rtol=0)
    assert solved == [3]


def test_each_ddp_process_starts_on_its_own_share_and_ends_with_the_same_records(signals, monkeypatch):
    dataset, order = ecg.MeanBeats([FLAT, *signals[:2], FLAT], 250), []
    monkeypatch.setattr(
        ecg.MeanBeats, "_errors", lambda _, chunk: order.extend(chunk) or {i: "x" * (i % 3 == 0) for i in chunk}
    )
    for name, value in {"is_initialized": True, "get_rank": 1, "get_world_size": 2}.items():
        monkeypatch.setattr(torch.distributed, name, lambda value=value: value)
    state = torch.get_rng_state()
    assert (list(dataset.prepare()), order) == ([0, 3], [2, 3, 0, 1])
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"fs": None}, ValueError, "fs must be given with arrays"),
        ({"sources": []}, ValueError, "sources must not be empty"),
        ({"sources": {"a.csv"}}, TypeError, "in order"),
        ({"sources": "no/such/folder"}, FileNotFoundError, "no such folder or record"),
        ({"sources": np.ones((2, 2000, 3))}, ValueError, r"none of the 2 sources.*\(leads, samples\)"),
        ({"labels": [1]}, ValueError, "labels must have an entry for each of the 3 sources"),
        ({"leads": [0]}, ValueError, "leads must be one or more names"),
        ({"rate": 0.004}, ValueError, "at least 2 samples at a rate of 0.004 Hz"),
        ({"axes": True}, ValueError, "axes need the leads' names"),
        ({"window": None}, ValueError, "window must be"),
        ({"window": (300, 500)}, ValueError, "window must be"),
        ({"on_error": "skip"}, ValueError, "on_error must be one of"),
    ],
)
def test_bad_arguments_are_named(signals, options, error, message):
    with pytest.raises(error, match=message):
        ecg.MeanBeats(**{"sources": signals, "fs": 250} | options)


def test_the_example_in_the_docs_takes_a_folder_to_a_batch(signals, tmp_path, monkeypatch):
    page, names = (Path(__file__).parents[2] / "docs" / "datasets.md").read_text("utf-8"), {}
    monkeypatch.chdir(tmp_path)
    Path("records").mkdir()
    write(Path("records", "a.csv"), signals[0])
    exec(page.split("```python")[1].split("```")[0], names)
    assert names["x"].shape == (1, 2, 200) and 0.3 < names["qtc"].item() < 0.5
