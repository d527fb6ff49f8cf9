"""Parquet, handed on as CSV text so that one reader checks, reports and resumes every table.

Nothing is lost on the way: a 64-bit float is written with the digits that identify it.
"""

import tempfile
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta
from functools import cache

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet

from online_rwls.feeds.origins.source import Chunks, Source
from online_rwls.feeds.request import FeedError, Request
from online_rwls.feeds.text.names import candidates

_BATCH_ROWS = 8192
_TICKS = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}  # in a second; whole, to stay exact
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_BARE = "\r"  # marks the ends of a text that must lose its quotes; no other field holds one


def as_csv(source: Source, chunks: Chunks, request: Request) -> Chunks:
    if source.is_file and source.live:
        raise FeedError("a Parquet file cannot grow, so --follow does not apply to it")
    with ExitStack() as stack:
        file = source.seekable(b"PAR1")
        if file is None:  # a pipe or gzip; the index of a Parquet file is at its end
            file = stack.enter_context(tempfile.TemporaryFile())
            for chunk in chunks:
                file.write(chunk)
                if not chunk:
                    yield b""
        try:
            reader = pyarrow.parquet.ParquetFile(file, buffer_size=1 << 16, pre_buffer=False)
            names = _needed(reader.schema_arrow, request)
            yield _lines(reader.schema_arrow.empty_table().select(names), header=True)
            done = 0
            for batch in reader.iter_batches(_BATCH_ROWS, columns=names, use_threads=False):
                done += len(batch)
                source.position = (source.size or 0) * done // reader.metadata.num_rows
                yield _lines(batch, header=False)
        except (pa.ArrowException, OSError) as error:
            raise FeedError(f"the Parquet file cannot be read: {error}") from None


def _needed(schema: pa.Schema, request: Request) -> list[str]:
    """The columns that may be meant, or all if one is unknown, so that its error can list them."""
    names = [column.name for column in schema if not pa.types.is_nested(column.type)]
    has_all = all(candidates(name, names) for name in request.required)
    if request.discover or request.keep_all or request.spare or not has_all:
        return [name for name in names if not name.startswith("__index_level_")]
    wanted = (*request.named, *request.optional, *request.extras)
    return [names[at] for at in sorted({at for name in wanted for at in candidates(name, names)})]


def _lines(batch: pa.RecordBatch, header: bool) -> bytes:
    # The last, nameless column keeps a row of nulls from looking like an empty line.
    columns = [*map(_writable, batch.columns), pa.repeat("-", len(batch))]
    sink = pa.BufferOutputStream()
    options = pyarrow.csv.WriteOptions(include_header=header)
    pyarrow.csv.write_csv(pa.table(columns, names=[*batch.schema.names, ""]), sink, options)
    text, bare = sink.getvalue().to_pybytes(), _BARE.encode()
    if header or bare not in text:
        return text
    return text.replace(b'"' + bare, b"").replace(bare + b'"', b"")


def _writable(column: pa.Array) -> pa.Array:
    kind = column.type
    if pa.types.is_dictionary(kind):
        return _writable(column.cast(kind.value_type))
    if pa.types.is_floating(kind):
        return column.cast(pa.float64())
    if pa.types.is_duration(kind):
        ticks = float(_TICKS[kind.unit])
        return pc.divide(column.cast(pa.int64()).cast(pa.float64(), safe=False), ticks)
    if pa.types.is_timestamp(kind) and kind.tz and not _arrow_knows(kind.tz):
        return _zoned_text(column)
    if pa.types.is_primitive(kind) or pa.types.is_decimal(kind):
        return column
    try:
        return pc.replace_substring_regex(column.cast(pa.string()), r"[\r\n]+", " ")
    except pa.ArrowException:  # bytes that are no text, such as a UUID
        values = (None if value is None else str(value) for value in column.to_pylist())
        return pa.array(values, pa.string())


@cache
def _arrow_knows(zone: str) -> bool:
    """Arrow needs zone files of the system's, which Windows and small containers may lack."""
    try:
        return bool(pa.array([0], pa.timestamp("s", zone)).cast(pa.string()))
    except pa.ArrowInvalid:
        return False


def _zoned_text(column: pa.Array) -> pa.Array:
    """Times by Python's zone files, spelled as Arrow spells them, since a bookmark hashes that."""
    kind, ticks = column.type, _TICKS[column.type.unit]
    zone = pa.scalar(0, pa.timestamp("s", kind.tz)).as_py().tzinfo
    instants = column.cast(pa.int64())
    seconds = instants.fill_null(0).to_numpy() // ticks
    times = [(_EPOCH + timedelta(0, second)).astimezone(zone) for second in seconds.tolist()]
    offsets = [int(time.utcoffset().total_seconds()) for time in times]  # type: ignore[union-attr]
    spelled = {
        offset: "Z" if kind.tz == "UTC" else time.strftime("%z")[:5]
        for offset, time in dict(zip(offsets, times, strict=True)).items()
    }
    shifts = pc.multiply(pa.array(offsets, pa.int64()), ticks)
    clock = pc.add(instants, shifts).cast(pa.timestamp(kind.unit)).cast(pa.string())
    ends = pa.array([spelled[offset] for offset in offsets], pa.string())
    return pc.binary_join_element_wise(_BARE, clock, ends, _BARE, "")
