"""`online-rwls show`: a saved model, in words or as JSON."""

from typing import Any

from online_rwls.cli.console import Console, escaped
from online_rwls.cli.flags.settings import flags_of
from online_rwls.cli.flags.wording import in_flags
from online_rwls.cli.flow.checkpoint import Checkpoint
from online_rwls.cli.verbs import describe
from online_rwls.model.catalogue import layers


def show_state(path: str, as_json: bool) -> None:
    with Console().explaining():
        saved = Checkpoint.load(path)
        flags = flags_of(saved.model, saved.settings or {})
        if as_json:
            tree = {"model": list(layers(saved.model)), "flags": flags, **_described(saved.model)}
            tree |= {"run": saved.tally.figures()} if saved.settings else {}
            print(describe.as_json(tree))
            return
        print(escaped(in_flags(saved.model.summary())))
        if saved.settings:
            print(f"\n{saved.tally.summary()}\n{escaped(f'Flags: {flags}')}")


def _described(model: Any) -> dict[str, Any]:
    parts = layers(model)
    if "Fleet" in parts:
        return {"keys": {key: _described(model[key]) for key in model}}
    return {
        "n_seen": model.n_seen,
        "n_skipped": model.n_skipped,
        "params": model.params,
        **describe.as_summarised(model),
        **describe.noise(list(parts.values())[-1]),
    }
