"""Tables among preambles, notes and totals. All are simulated, in the shapes of real exports."""

import io

import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from online_rwls.feeds.request import FeedError
from tests.feeds.reading import read

N = 6
VALUES = [(n + 0.5, 2 * n + 10.25) for n in range(N)]


def rows(form, n_rows=N):
    """Lines with the date d, the clock c, the counter n, and the values x and y."""
    return "".join(
        form.format(
            d="2025-03-13", c=f"{n // 60:02}:{n % 60:02}:00", n=n + 1, x=n + 0.5, y=2 * n + 10.25
        )
        + "\n"
        for n in range(n_rows)
    )


PLAIN = rows("{d} {c},{x},{y}")
SPACED = rows("{d} {c} {x} {y}")
CNV = (
    "* Sea-Bird SBE 19plus Data File:\n* sample interval = 60 seconds\n# nquan = 4\n"
    "# name 0 = Time: Elapsed [seconds]\n# name 1 = x: Temperature [ITS-90, deg C]\n"
    "# name 2 = y: Conductivity [S/m]\n# name 3 = flag:  0.000e+00\n"
    "# span 0 = 1, 6\n# bad_flag = -9.990e-29\n*END*\n" + rows("   {n}   {x}   {y}  0.000e+00")
)
# Each has the time in "Time", and perhaps "Date".
EXPORTS = {
    "units repeat the time's name": "Model:\tA\nDATAH\tDate\tTime\tx\ty\n"
    "DATAU\tdate\ttime\tppm\tmmol/mol\n" + rows("DATA\t{d}\t{c}\t{x}\t{y}"),
    "unknown units": "Time,x,y\ntime,furlongs,stone\n" + PLAIN,
    "time among the units": "Site:,Hill,\n,x,y\nTime,UG/M3,DegC\n" + PLAIN,
    "double spaced": (",x,y\nTime,ppb,ppb\n" + PLAIN).replace("\n", "\r\r\n"),
    "time below another word": "Parameter,x,y\nTime,ppb,ppb\n" + PLAIN,
    "time above the names": "Date,Time,,\n,,x,y\n" + rows("{d},{c},{x},{y}"),
    "devices above the names": ",Sensor,Reference\nTime,x,y\n" + PLAIN,
    "notes first": "Notes:\nTime,Note\n"
    + rows("{d} {c},Start", 150)
    + "\nData:\nTime,x,y\n"
    + PLAIN,
    "a record of the session": "Time,Operator,Serial\n2025-03-12 09:00,Al,1234\n\nTime,x,y\n"
    + PLAIN,
    "settings with the time's name": "Time,10:00\nDate,2025-03-13\nGain,4\nTime,x,y\n" + PLAIN,
    "statistics first": "Time,x,y\nMax,9,99\nMin,0,1\n\nTime,x,y\n" + PLAIN,
    "a comment names a column": "Time,x,y\n# x was zeroed, y was not\n" + PLAIN,
    "a commented header": "# Fields: Time,x,y\n# 3 columns\n" + PLAIN,
    "a rule under the header": "Date       Time     x    y\n---------- -------- ---- ----\n"
    + SPACED,
    "markdown": "| Time | x | y |\n|---|---|---|\n" + rows("| {d} {c} | {x} | {y} |"),
    "semicolons over spaces": "Date(yyyy/MM/dd); Time(hh:mm:ss); x; y;\n\n" + SPACED,
    "spaces over commas": "# Time x y\n" + PLAIN,
    "commas over tabs": "Time,x,y\n" + rows("{d} {c}\t{x}\t{y}"),
    "seabass": "/begin_header\n/missing=-9999\n/fields=Date,Time,x,y\n/end_header\n" + SPACED,
    "sea-bird": CNV,
    "a numbered list": "Column 1: Time\nColumn 2: x (mV)\nColumn 3: y (ppm)\n\n" + PLAIN,
    "icartt": "36, 1001\nDoe, J.\n2025, 03, 13, 2025, 03, 14\n"
    "Time, seconds\n2\n1, 1\nx, ppbv\ny, ppbv\nTime, x, y\n" + rows("{n}, {x}, {y}"),
    "more fields than names": "Tag,Date,Time,x,y\n" + rows("M5,{d},{c},{x},{y},OK,A"),
    "some rows end in a comma": "Time,x,y\n"
    + PLAIN.replace("12.25", "12.25,").replace("16.25", "16.25,,"),
    "the first row ends in a comma": "Time,x,y\n" + PLAIN.replace("10.25", "10.25,"),
}
WAYS = [{}, {"chunk": 7}]


@pytest.mark.parametrize("text", EXPORTS.values(), ids=EXPORTS)
def test_by_name_and_by_the_time_alone(text):
    for how in WAYS:
        found = read(text, ("x", "y"), **how)
        assert (found.rows, found.bad) == (VALUES, {})
        time = ("Date", "Time")
        found = read(text, (), time=time, spare=time, averaging=True, discover=True, **how)
        assert [name[0] for name in found.names[:2]] == ["x", "y"]
        assert ([row[:2] for row in found.rows], found.bad) == (VALUES, {})
        assert found.seconds == sorted(set(found.seconds))
    time = ("Time",) if "Date" not in text.replace("Date,2025", "") else time
    assert [row[:2] for row in read(text, ("x", "y"), time=time).rows] == VALUES


@pytest.mark.parametrize(
    "preamble",
    [
        "#B\tCreated:\t14-03-2025\n##\tAxis\t0\t1\n#D\t24\n",
        "[Logger]\n Range = 10.0 20.0\n Level = 4.0 1.5\n[Data]\n24\n",
        "Range is 10.0 20.0 V\n",
        "2025 03 13 6 1\nstart\n",
        "% 1 2 3 4\n",
    ],
)
def test_by_position_the_table_is_where_most_rows_are(preamble):
    found = read(preamble + SPACED, ("column3", "column4"))
    assert (found.rows, found.bad) == (VALUES, {})


def test_half_a_first_line_does_not_set_the_columns():
    assert read("5,1.5\n" + rows("{x},{y},7"), ("column1", "column2")).rows == VALUES


def test_first_rows_without_a_value_are_rows_and_not_units():
    assert read("x,y\nNA,NA\n1,2\n").rows == [(None, None), (2, 1)]
    assert read("x,y,site\n,,a\n1,2,a\n").rows == [(None, None), (2, 1)]
    assert read("x,y\nNA,NA\ny,x\n2,1\n").rows == [(None, None), (2, 1)]


def test_a_table_that_is_passed_over_is_mentioned():
    found = read("1,2\n3,4\nnow the rest\n" + PLAIN, ("column2",))
    assert len(found.rows) == N
    assert found.notes == ["skipped the table at line 1 for a later one"]


def test_the_code_that_a_file_declares_is_missing_also_after_a_bookmark():
    first = read(CNV + "7 -9.990e-29 1.5 0\n", ("x", "y"))
    assert first.rows[-1] == (None, 1.5)
    grown = CNV + "7 -9.990e-29 1.5 0\n8 2.5 -9.990e-29 0\n"
    assert read(grown, ("x", "y"), bookmarks=[first.bookmark]).rows == [(2.5, None)]


def test_a_mistyped_name_gets_those_of_the_list():
    with pytest.raises(FeedError, match=r"unknown column 'flags'; did you mean 'flag'"):
        read(CNV, ("flags", "x"))


@pytest.mark.parametrize(
    "text",
    [
        "x,y\n" + "1,5,2,5\n" * 3,
        "x,y\n" + rows('"{n}",{x},{y}'),
        "Stamp,z,x,y\n" + rows("{d},{c},1.5,{x},{y}"),
        "Time x y\n" + rows("{n} {n} {x} {y}"),
    ],
)
def test_extra_fields_that_may_have_pushed_the_others_are_not_guessed_at(text):
    found = read(text)
    assert found.bad
    assert not found.rows


@pytest.mark.parametrize("n", [N, 300])
@pytest.mark.parametrize(
    ("form", "captions"),
    [
        ("{d} {c},{x},{y}", ["Max", "Highest", "Größter Wert", "最大", "Max (24 h)", "95%", "Q1"]),
        ('"{d} {c}",{x},{y}', ['"Count"', '"25%"']),
        ("{n},{x},{y}", ["Min", "maximum:", "Std. Dev.", "Median"]),
    ],
)
def test_a_summary_row_is_bad_wherever_it_stands(form, captions, n):
    for caption in captions:
        found = read(f"t,x,y\n{rows(form, n)}{caption},58.5,43.5\n{rows(form, n)}")
        assert (len(found.rows), list(found.bad)) == (2 * n, [n + 2])


@pytest.mark.parametrize("n", [N, 300])
def test_a_summary_above_the_rows_or_in_the_second_column(n):
    found = read(f"n,t,x,y\nMax,,9.5,9.5\n{rows('{n},{c},{x},{y}', n)},Min,0.5,0.5\n")
    assert (len(found.rows), list(found.bad)) == (n, [2, n + 3])


def test_labels_that_sound_like_summaries_are_rows():
    assert len(read("who,x,y\nMax,1,2\nMin,3,4\nAl,5,6\n").rows) == 3
    assert len(read(",result,x,y\n,mean,1,2\n,mean,3,4\n").rows) == 2
    assert len(read("rh,x,y\n45%,1,2\n50%,3,4\n").rows) == 2


@pytest.mark.parametrize("n", [N, 300])
@pytest.mark.parametrize("head", ["Time,x,y\n", "Time,x,y\nTime,ppb,ppb\n", ",x,y\nTime,ppb,ppb\n"])
def test_the_rows_of_another_table_below_are_not_taken_for_these(head, n):
    ours = head + rows("{d} {c},{x},{y}", n)
    found = read(
        ours + "\nTime,battery,flow\n" + rows("{d} {c},12.5,1.5", n) + ours, time=("Time",)
    )
    assert len(found.rows) == 2 * n
    assert (1.5, 12.5) not in [row[:2] for row in found.rows]


@pytest.mark.parametrize("garbled", ["Time,x", "Time,x,%%", "Time,ra"])
def test_a_garbled_header_ends_no_table(garbled):
    assert len(read(f"Time,x,y\n{PLAIN}{garbled}\n{PLAIN}").rows) == 2 * N


def test_doubled_names_are_numbered():
    text = "x,T,y,T\n1,2,3,4\n"
    assert read(text, ("y",), discover=True).names == ["y", "x", "T#1", "T#2"]
    assert read(text, ("t#2", "T#1")).rows == [(4, 2)]


def test_a_column_that_starts_with_words_is_still_averaged():
    text = (
        "t,x,y,mode\n"
        + rows("{n},{x},No data,a", 20)
        + rows("{n},{x},Calib,b", 20)
        + rows("{n},{x},{y},3")
    )
    found = read(text, (), time=("t",), averaging=True, discover=True)
    assert (found.names, len(found.bad)) == (["x", "y"], 20)


PREAMBLE = st.sampled_from(
    ["", "Report", "Serial,1234", "Time,10:00", "Date,2025-03-13,", "# x 1 y 2", "Gain = 4.0 V",
     "1,2,3", "y against x", "Site,x", "Time,Note", "2025-03-12 09:00,zeroed", ",,", "[x]"]
)  # fmt: skip


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    st.lists(PREAMBLE, max_size=5),
    st.sampled_from(["", ",mV,ppm\n", "time,V,V\n"]),
    st.sampled_from(",;\t"),
)
def test_no_preamble_hides_the_table(preamble, units, mark):
    text = "\n".join([*preamble, f"Time,x,y\n{units}{PLAIN}"]).replace(",", mark)
    assert read(text, ("x", "y")).rows == VALUES
    found = read(text, (), time=("Time",), spare=("Time",), averaging=True, discover=True)
    assert (found.names, [row[:2] for row in found.rows]) == (["x", "y"], VALUES)


def workbook(**far):
    book = openpyxl.Workbook()
    for row in [("x", "y"), *VALUES]:
        book.active.append(row)
    for cell, value in far.items():
        book.active[cell] = value
    book.save(file := io.BytesIO())
    return file.getvalue()


@pytest.mark.parametrize("far", [{"AZ1048576": " "}, {"XFD2": 1, "A1048576": "x"}])
def test_a_far_cell_in_a_workbook_is_skipped_and_named(far):
    found = read(workbook(**far), ("x", "y"))
    assert (found.rows, found.bad) == (VALUES, {})
    assert found.notes == [f"skipped {', '.join(far)}, far from the table"]


def test_a_far_table_is_not_dropped():
    with pytest.raises(FeedError, match="from AZ900000 to AZ900199"):
        read(workbook(**{f"AZ{900000 + n}": n for n in range(200)}), ("x", "y"))
    assert read(workbook(A5000=1, B5000=2), ("x", "y")).rows == [*VALUES, (1, 2)]


def test_a_stray_line_may_follow_the_rows_of_a_repeated_header():
    found = read("x,y\n1,2\nsaved\nx,y,z\n3,4,5\n6;7\n", (), discover=True, listed=())
    assert (found.rows, list(found.bad)) == ([(1, 2), (3, 4)], [3, 6])
