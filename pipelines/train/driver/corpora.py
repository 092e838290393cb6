"""The corpora of a run, each as it was when the run took it in."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace

from pipelines.console import note
from pipelines.data.corpus import STATE_FILE, Corpus, read_state
from pipelines.data.snapshots import TRAINING_SPLITS, Snapshot, Split
from pipelines.data.trained_on import TRAINED_ON_FILE, TrainedOn
from pipelines.storage import StoragePath
from pipelines.storage.formats import Format
from pipelines.storage.tables import read_document, write_document
from pipelines.train.recipe.schema import Recipe
from tsmnet.errors import TsmnetError, UsageError
from tsmnet.paths.base import STATE_FOLDER

REFRESH = "--refresh-data"


@dataclass
class RunCorpora:
    """A run keeps a snapshot of each corpus, and pins it there until it has finished."""

    out: StoragePath
    roots: Mapping[str, StoragePath]
    refresh: bool = False
    snapshots: dict[str, Snapshot] = field(default_factory=dict)

    def check(self, recipe: Recipe) -> None:
        """What can be refused before Ray starts."""
        needed = dict.fromkeys(name for stage in recipe.stages for name in stage.data)
        if needed.keys() != self.roots.keys():
            wanted = " ".join(f"--data {name}=DEST" for name in needed)
            given = ", ".join(self.roots) or "none"
            raise UsageError(f"the recipe needs {wanted}, but was given {given}")
        for name, root in self.roots.items():
            root.check()
            # A run that has a snapshot does not mind what prepare is doing to the corpus.
            if self.refresh or not self._file(name).stat() or not (root / STATE_FILE).stat():
                _check_corpus(Corpus.open(root), recipe)

    def start(self, recipe: Recipe) -> None:
        for name in self.roots:
            self._adopt(name, self._take(name, recipe))

    def resume(self, recipe: Recipe, fingerprints: Mapping[str, str], stage: int) -> bool:
        """Returns whether the current stage is now validated on other audio than before."""
        in_use = recipe.stages[stage].data
        is_validation_new = False
        for name in self.roots:
            was = self._stored(name) or Snapshot.find(self.roots[name], fingerprints.get(name))
            if was and not self._is_to_be_refreshed(was) and was.is_readable():
                was.pin(self.out)
                self._adopt(name, was)
                self._note_if_changed(name, was)
                continue
            now = self._take(name, recipe)
            before = was.fingerprint if was else fingerprints.get(name)
            if now.fingerprint != before and name in in_use and not self.refresh:
                now.release(self.out)
                raise UsageError(
                    f"the content of corpus {name} has changed, and {self.roots[name]} does not"
                    f" have what the run at {self.out} began with. Name the corpus that has, go on"
                    f" with this one by adding {REFRESH}, or use another --out"
                )
            if now.fingerprint != before:
                note(f"Taking in corpus {name} as it is now")
                now = self._with_old_validation(now, was)
            is_validation_new |= name in in_use and _validation(now) != (was and _validation(was))
            self._adopt(name, now)
        return is_validation_new

    def record_trained_on(self, inherited: Mapping[str, bytes], known: Mapping[str, str]) -> None:
        """Adds to what the run has trained on. `known` has the fingerprints already listed."""
        file = trained_on_file(self.out)
        earlier = file.read_if_present()
        contents = [*inherited.values(), *filter(None, [earlier])]
        parts = [TrainedOn.parse(content, str(self.out)) for content in contents]
        for name, snapshot in self.snapshots.items():
            if not earlier or known.get(name) != snapshot.fingerprint:
                with suppress(TsmnetError):  # prepare is at work on it
                    if (corpus := Corpus.open(snapshot.corpus)).fingerprint == snapshot.fingerprint:
                        parts.append(TrainedOn.of(corpus))
        if len(parts) > bool(earlier):
            file.write(TrainedOn.together(parts).content)

    def release(self) -> None:
        for snapshot in self.snapshots.values():
            snapshot.release(self.out)

    @property
    def fingerprints(self) -> dict[str, str]:
        return {name: snapshot.fingerprint for name, snapshot in self.snapshots.items()}

    @property
    def selections(self) -> dict[str, str]:
        """The `--where` of each corpus that has one, as parameters of the run."""
        settings = {name: read_state(root).get("settings", {}) for name, root in self.roots.items()}
        return {
            f"corpus.{name}.where": " and ".join(one["where"])
            for name, one in settings.items()
            if one.get("where")
        }

    @property
    def training(self) -> dict[str, Split]:
        return {name: snapshot.splits["train"] for name, snapshot in self.snapshots.items()}

    @property
    def validation(self) -> dict[str, Split]:
        return {name: snapshot.splits["validation"] for name, snapshot in self.snapshots.items()}

    def _is_to_be_refreshed(self, snapshot: Snapshot) -> bool:
        return self.refresh and Corpus.open(snapshot.corpus).fingerprint != snapshot.fingerprint

    def _file(self, name: str) -> StoragePath:
        return self.out / STATE_FOLDER / "snapshots" / f"{name}.json"

    def _stored(self, name: str) -> Snapshot | None:
        document = read_document(self._file(name))
        return Snapshot.from_document(document, self.roots[name]) if document else None

    def _take(self, name: str, recipe: Recipe) -> Snapshot:
        _check_corpus(Corpus.open(self.roots[name]), recipe)
        return Snapshot.take(self.roots[name], TRAINING_SPLITS, self.out)

    def _with_old_validation(self, now: Snapshot, was: Snapshot | None) -> Snapshot:
        """So that scores stay comparable; unless some of it has left the corpus or the split."""
        old = was and was.splits["validation"]
        if not old or not old.spans or not old.shards <= now.splits["validation"].shards:
            return now
        return replace(now, splits=now.splits | {"validation": old})

    def _adopt(self, name: str, snapshot: Snapshot) -> None:
        """For one that is pinned."""
        if (earlier := self._stored(name)) != snapshot:
            write_document(self._file(name), snapshot.document(), Format.SNAPSHOT)
        if earlier and earlier.token != snapshot.token:
            earlier.release(self.out)
        if not snapshot.splits["validation"].spans:
            note(f"{name} has no validation split. A stage that has none chooses no best model")
        self.snapshots[name] = snapshot

    def _note_if_changed(self, name: str, snapshot: Snapshot) -> None:
        state = read_document(snapshot.corpus / STATE_FILE) or {}
        if state.get("fingerprint") != snapshot.fingerprint:
            note(
                f"Corpus {name} has changed since the run took it in. The run goes on with it as it"
                f" was; {REFRESH} would take it in as it is now"
            )


def trained_on_file(run: StoragePath) -> StoragePath:
    return run / STATE_FOLDER / TRAINED_ON_FILE


def _validation(snapshot: Snapshot) -> Split:
    """What is measured; see `Trainer._measure`."""
    split = snapshot.splits["validation"]
    return split if split.spans else snapshot.splits["train"]


def _check_corpus(corpus: Corpus, recipe: Recipe) -> None:
    if corpus.sample_rate != recipe.model.sample_rate and not recipe.takes_any_rate:
        raise UsageError(
            f"{corpus.root} is at {corpus.sample_rate} Hz, but the recipe trains at"
            f" {recipe.model.sample_rate} Hz; prepare it with that --sample-rate"
        )
    if not corpus.hours["train"]:
        raise UsageError(f"{corpus.root} has no recordings in its train split")
