import gzip
import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import online_rwls as rw
from tests.cli.simulation import records, simulated

RUN = "run data.csv --target y --features x u"


def saved(name):
    return Path(f"{name}.rwls").read_bytes(), Path(f"{name}.csv").read_bytes()


def into(name):
    return f"--state {name}.rwls --output {name}.csv"


@settings(max_examples=10, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.lists(st.integers(150, 9000), min_size=1, max_size=3), st.booleans())
def test_a_file_cut_at_any_byte_and_grown_ends_as_one_run(cli, cuts, zipped):
    text = simulated(80).to_csv(index=False, lineterminator="\r\n").encode()
    for name, lengths in (("grown", [*sorted(cuts), None, None]), ("clean", [None])):
        Path(f"{name}.rwls").unlink(missing_ok=True)
        for length in lengths:
            Path("data.csv").write_bytes(gzip.compress(text[:length]) if zipped else text[:length])
            try:
                cli(f"{RUN} --time when --half-life 1d --sensor probe --keep {into(name)}")
            except AssertionError as error:  # the only row so far is cut short
                assert "nothing was learned" in str(error)  # noqa: PT017
    assert saved("grown") == saved("clean")


@pytest.mark.parametrize(
    "flags",
    [
        "--target y --features x u --key probe --bootstrap 5 --robust",
        "--target decay --formula a*exp(-k*x) --sensor probe --variance power",
        "--target y --weight w --window 30",
        "--target y --time when --window 20h",
    ],
)
@pytest.mark.parametrize("write", ["to_csv", "to_parquet", "to_json"])
def test_every_format_resumes_and_the_flags_may_be_left_out(cli, flags, write):
    frame = simulated(150)
    how = {"orient": "records", "lines": True, "date_format": "iso"} if write == "to_json" else {}
    getattr(frame[:70], write)("data", index=False, **how)
    cli(f"run data {flags} {into('grown')}")
    getattr(frame, write)("data", index=False, **how)
    assert "resuming after" in cli(f"run data {into('grown')}").stderr
    cli(f"run data {flags} {into('grown')}")
    cli(f"run data {flags} {into('clean')}")
    assert saved("grown") == saved("clean")


@pytest.mark.parametrize("write", ["to_excel", "to_json"])
def test_a_workbook_or_a_json_array_resumes_with_an_adaptive_model(cli, write):
    frame = simulated(100)
    how = {"orient": "records", "date_format": "iso"} if write == "to_json" else {}
    flags = "--target y --features x u --time when --adaptive --keep probe"
    for rows, name, typed in ((60, "grown", flags), (100, "grown", ""), (100, "clean", flags)):
        getattr(frame[:rows], write)("data.xlsx", index=False, **how)
        cli(f"run data.xlsx {typed} {into(name)}")
    assert saved("grown") == saved("clean")
    assert "--adaptive" in cli("show grown.rwls").stdout


def test_kept_columns_may_change_but_not_within_one_output(cli, readings):
    readings[:200].to_csv("data.csv", index=False)
    cli(f"{RUN} {into('run')}")
    readings.to_csv("data.csv", index=False)
    assert "other columns" in cli(f"{RUN} --keep probe {into('run')}", fails=True).stderr
    table = records(cli(f"{RUN} --keep probe --state run.rwls").stdout)
    assert list(table.probe) == list(readings.probe[200:])


def test_other_kept_columns_never_make_a_parquet_file_new(cli, readings):
    readings.to_parquet("data.csv")
    cli(f"{RUN} --keep probe --state s")
    assert "Parquet" in cli(f"{RUN} --keep --state s", fails=True).stderr
    cli(f"{RUN} --state s")
    assert rw.load("s").n_seen == 400


def test_a_different_file_is_learned_from_its_start_and_no_file_twice(cli, readings):
    simulated(100, seed=1).to_csv("other.csv", index=False)
    cli(f"{RUN} --state s")
    assert len(records(cli("run other.csv --state s").stdout)) == 100
    os.rename("data.csv", "renamed.csv")
    assert len(records(cli("run renamed.csv --state s").stdout)) == 0
    assert rw.load("s").n_seen == 500


@pytest.mark.parametrize(
    "flags",
    [
        "--target decay",
        "--features x",
        "--half-life 9",
        "--robust",
        "--adaptive",
        "--window 9",
        "--variance power",
        "--sensor probe",
        "--key probe",
        "--bootstrap 5",
        "--weight w",
        "--formula a*x",
    ],
)
def test_flags_that_contradict_the_state_are_refused(cli, readings, flags):
    cli(f"{RUN} {into('run')}")
    before = saved("run")
    assert f"{flags.split()[0]} " in cli(f"run data.csv {flags} {into('run')}", fails=True).stderr
    assert saved("run") == before


def test_a_state_saved_from_python_goes_on(cli, readings):
    model = rw.RecursiveWLS(half_life=100)
    model.learn_many(readings[["x", "u"]], readings.y)
    rw.save(model, "s")
    assert "contradicts" in cli("run data.csv --target y --features x --state s", fails=True).stderr
    cli("run data.csv --target y --state s")
    model.learn_many(readings[["x", "u"]], readings.y)
    assert rw.dumps(rw.load("s")) == rw.dumps(model)


@pytest.mark.parametrize("spoil", [lambda data: data[:-1], lambda data: b"", lambda data: b"notes"])
def test_an_unsound_state_is_never_overwritten(cli, readings, spoil):
    cli(f"{RUN} --state s")
    Path("s").write_bytes(spoiled := spoil(Path("s").read_bytes()))
    assert "left as it is" in cli(f"{RUN} --state s", fails=True).stderr
    assert Path("s").read_bytes() == spoiled


def test_a_state_is_not_overwritten_as_an_output(cli, readings):
    cli(f"{RUN} --state s")
    assert "saved model" in cli(f"{RUN} --output s", fails=True).stderr


def test_an_output_that_was_changed_is_left_alone(cli, readings):
    cli(f"{RUN} {into('run')}")
    Path("run.csv").write_text("my notes")
    assert "move it away" in cli(f"{RUN} {into('run')}", fails=True).stderr
    assert Path("run.csv").read_text() == "my notes"
    os.remove("run.csv")
    cli(f"{RUN} {into('run')}")
    assert Path("run.csv").read_text() == "prediction,lower,upper,z\n"


def test_a_mistyped_column_leaves_no_state_and_keeps_the_output(cli, readings):
    Path("run.csv").write_text("earlier")
    cli(f"run data.csv --target why {into('run')}", fails=True)
    assert not Path("run.rwls").exists()
    assert Path("run.csv").read_text() == "earlier"


def test_rows_before_a_cut_in_gzip_are_kept(cli, readings):
    whole = gzip.compress(Path("data.csv").read_bytes())
    cli(f"{RUN} {into('clean')}")
    Path("data.csv").write_bytes(whole[: len(whole) // 2])
    assert "cut short" in cli(f"{RUN} {into('grown')}", fails=True).stderr
    assert rw.load("grown.rwls").n_seen > 100
    Path("data.csv").write_bytes(whole)
    cli(f"{RUN} {into('grown')}")
    assert saved("grown") == saved("clean")


def test_a_state_with_an_age_of_microseconds_opens_again(cli):
    Path("fast.csv").write_text("t,y\n" + "".join(f"{25 * n},{n % 7}\n" for n in range(50)))
    cli("run fast.csv --target y --time t --time-format us --ahead 0.05ms --state s.rwls")
    assert "--ahead 5e-05s" in cli("show s.rwls").stdout
    assert "resuming" in cli("run fast.csv --state s.rwls").stderr
