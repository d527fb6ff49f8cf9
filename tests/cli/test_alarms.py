"""--alarms, on a simulated sensor that reads 3 too high for a while."""

import io
import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import online_rwls as rw

RUN, RARELY = "--target y --features x --time t --time-format s", "--alarms 1000000"


def write(name, rows=slice(None), keys="a"):
    rng, row = np.random.default_rng(0), np.arange(1600)
    frame = pd.DataFrame({"t": 60 * row, "x": rng.uniform(0, 10, 1600)})
    frame["y"] = rng.normal(2 * frame.x, 0.5)
    faulty = frame.assign(y=frame.y + 3 * ((row >= 1000) & (row < 1300)))
    parts = [(faulty if key == "a" else frame).assign(site=key)[rows] for key in keys]
    pd.concat(parts).sort_index(kind="stable").to_csv(name, index=False)
    return faulty


def begun(text):
    alarm = pd.read_csv(io.StringIO(text)).alarm.dropna()
    return list(zip(alarm.index, alarm, strict=True))


def test_records_have_the_librarys_alarms_and_each_gets_two_lines(cli):
    frame = write("log.csv")
    done = cli(f"run log.csv {RUN} {RARELY}")
    expected = rw.Monitor(rw.RWLS(), alarm_every=10**6).run(frame[["x"]], frame.y).alarm
    (row,) = np.flatnonzero(expected)
    assert begun(done.stdout) == [(row, "shift")]
    first, last = re.findall("^alarm .*", done.stderr, re.M)
    assert re.match(
        rf"alarm begins, line {row + 2}, {60 * row}: a shift of \+[23]\.\d+, for", first
    )
    assert re.match(r"alarm ends, line 13[0-3]\d, .* after 3[0-3]\d rows", last)
    assert "No alarm is on" in done.stderr


def test_the_number_may_be_left_out(cli):
    write("log.csv")
    usual = cli(f"run log.csv {RUN} --alarms 1000").stdout
    assert cli(f"run --alarms log.csv {RUN}").stdout == usual
    assert cli(f"run log.csv {RUN} --alarms").stdout == usual
    assert "x>=100" in cli(f"run log.csv {RUN} --alarms 5", fails=True).stderr


def test_json_and_a_kept_column_of_that_name(cli):
    write("log.csv").assign(alarm='a,"b"').to_csv("log.csv", index=False)
    cli(f"run log.csv {RUN} {RARELY} --keep alarm --output out.jsonl")
    records = list(map(json.loads, Path("out.jsonl").read_text().splitlines()))
    assert {(r["input_alarm"], r["alarm"]) for r in records} == {
        ('a,"b"', None),
        ('a,"b"', "shift"),
    }
    assert len(begun(cli(f"run log.csv {RUN} {RARELY} --keep alarm").stdout)) == 1


def test_a_run_resumes_in_the_middle_of_an_alarm(cli):
    write("log.csv", slice(1100), "ab")
    line = f"run log.csv {RUN} --key site --adaptive --state s.rwls --output out.csv"
    assert "key 'a': a shift" in cli(f"{line} {RARELY}").stderr
    assert RARELY in cli("show s.rwls").stdout
    assert "contradicts" in cli(f"{line} --alarms 500", fails=True).stderr
    write("log.csv", keys="ab")
    assert re.findall(r"alarm (\w+),", cli(line).stderr) == ["ends"]
    whole = cli(f"run log.csv {RUN} --key site --adaptive {RARELY}").stdout
    assert Path("out.csv").read_text() == whole


@pytest.mark.parametrize("key", ["", "--key site"])
@pytest.mark.parametrize(
    ("learned", "applied", "first"), [(RARELY, "", 1000), ("", RARELY, 700)], ids=["saved", "new"]
)
def test_apply_watches_without_learning(cli, key, learned, applied, first):
    keys = "ba" if key else "a"
    write("early.csv", slice(first), keys), write("late.csv", slice(first, None), keys)
    cli(f"run early.csv {RUN} {key} --state s.rwls {learned}")
    before, done = Path("s.rwls").read_bytes(), cli(f"apply s.rwls late.csv {applied}")
    ((row, kind),) = begun(done.stdout)
    assert (kind, row // len(keys) + first) == ("shift", pytest.approx(1015, abs=10))
    assert re.findall(r"alarm (\w+),", done.stderr) == ["begins", "ends"]
    assert Path("s.rwls").read_bytes() == before
    pd.read_csv("late.csv").drop(columns="y").to_csv("blind.csv", index=False)
    assert "no error or alarm" in cli(f"apply s.rwls blind.csv {applied}").stderr


@pytest.mark.slow
def test_the_report_shades_an_alarm_from_its_onset_to_its_end(cli):
    frame, history = write("log.csv"), rw.plot.History(rw.Monitor(alarm_every=10**6))
    trace = history.run(frame[["x"]], frame.y, t=frame.t)
    assert np.count_nonzero(trace.alarm) == 1
    (span,) = rw.plot.errors(history).axes[0].patches
    assert span.get_bbox().intervalx / 60 == pytest.approx([1000, 1310], abs=8)
    cli(f"run log.csv {RUN} {RARELY} --plot report.svg")
    assert "alarm: shift" in Path("report.svg").read_text()


def test_apply_needs_no_time_to_watch_a_model_that_forgets_by_the_clock(cli):
    write("early.csv", slice(900))
    write("late.csv")[900:].drop(columns="t").to_csv("late.csv", index=False)
    cli(f"run early.csv {RUN} --half-life 1d --state s.rwls {RARELY}")
    assert len(begun(cli("apply s.rwls late.csv").stdout)) == 1


def test_a_row_that_one_key_refuses_leaves_the_alarms_of_the_others(cli):
    write("log.csv", keys="ab")
    frame = pd.read_csv("log.csv").assign(probe="p")
    early, late = frame[:1400], frame[1400:].copy()
    fleet = rw.Fleet(rw.ExtendedLS({"p": "b*x"}, start={"b": 1.0}))
    fleet.learn_many(early[["x"]], early.y, key=early.site, sensor=early.probe)
    rw.save(fleet, "s.rwls")
    line, said = f"apply s.rwls late.csv --target y --key site --sensor probe {RARELY}", []
    for probe in ("p", "unknown"):
        late.loc[2301, "probe"] = probe  # a row of key b, while key a is off
        late.to_csv("late.csv", index=False)
        said.append(re.findall("^alarm .*", cli(line).stderr, re.M))
    assert len(said[0]) == 2
    assert said[1] == said[0]
