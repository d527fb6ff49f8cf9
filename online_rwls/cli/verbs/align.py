"""`online-rwls align`: the means of several files' columns over common periods, as one table."""

from contextlib import closing
from functools import partial
from pathlib import Path

import click
import numpy as np

from online_rwls.cli.console import Console
from online_rwls.cli.flags.paths import check_paths
from online_rwls.cli.flow.sink import written_whole
from online_rwls.cli.flow.streaming import incoming, read_input
from online_rwls.feeds import output
from online_rwls.feeds.aligning.aligner import Aligner
from online_rwls.feeds.aligning.alignment import Alignment
from online_rwls.feeds.instants import ELAPSED, MICRO
from online_rwls.feeds.origins.source import Source
from online_rwls.feeds.text import strings
from online_rwls.feeds.text.numbers import as_text
from online_rwls.feeds.text.times import ZONED


def align_files(asked: Alignment, path: str | None) -> None:
    if path and Path(path).suffix.lower() in (".json", ".jsonl", ".ndjson"):
        raise click.UsageError(f"--output {path}: align writes CSV, so name a .csv file.")
    check_paths(asked.files, output=path)
    console = Console()

    def read(file: str, source: Source) -> None:
        feed = aligner.open(file, source)
        with incoming(feed, source, console) as batches:
            aligner.add(file, feed, batches)

    with closing(Aligner(asked, console)) as aligner:
        for file in asked.files:
            read_input(file, False, partial(read, file), console)
        names = aligner.finish()
        with written_whole(path) as write:
            write(output.csv_header(["time", *names]))
            for starts, means in aligner.means():
                write(output.as_csv({"time": _spelled(starts, aligner)}, means))
    console.say(aligner.summary())
    aligner.enforce()


def _spelled(micro: np.ndarray, aligner: Aligner) -> output.Verbatim:
    if aligner.kind == ELAPSED:
        texts = list(map(as_text, (micro / MICRO).tolist()))
        return output.Verbatim(strings.from_texts(texts), harmless=True)
    unit = "s" if aligner.every % MICRO == 0 else "ms" if aligner.every % 1000 == 0 else "us"
    iso = micro.view("datetime64[us]").astype(f"datetime64[{unit}]").astype("S32")
    iso = np.strings.add(iso, b"+00:00") if aligner.kind == ZONED else iso
    octets = iso.view(np.uint8)
    column = strings.from_octets(octets[octets != 0], np.strings.str_len(iso))
    return output.Verbatim(column, harmless=True)
