"""A model as a file: what the population and the risks have learned, with the settings.

The file is a line that names its kind, the format's version in two bytes, a SHA-256 digest of the
rest, and then compressed msgpack. It holds plain data and arrays, so reading it runs no code. It
names no entity and holds no event, but it does list the labels of categorical channels.
"""

import hashlib
import zlib
from dataclasses import dataclass
from typing import Any

from streamcat.engine.codec import pack, unpack
from streamcat.engine.population import Population
from streamcat.engine.settings import Settings
from streamcat.engine.snapshot import FORMAT_VERSION, check_version
from streamcat.errors import SettingsError, StateError
from streamcat.results.risks import model_name
from streamcat.risk.scoring import MODEL_ID, MOST_TREES, TREES
from streamcat.version import __version__

_MAGIC = b"streamcat model\n"
_MOST_BYTES = 2**30

# Settings that say what is done with a model's results, and so need not be those of its file.
FREE_SETTINGS = ("alerts", "graph", "words", "frozen", "shadow", "valid", "seed")
FREE_RISK_SETTINGS = ("delay", "yes", "trees", "keep", "block_above", "let_through")


@dataclass(frozen=True)
class ModelFile:
    """The contents of a model file. `fronts` has what each part has learned, by the part's name."""

    settings: Settings
    fronts: dict[str, Any]
    events: int  # that it has learned from, and their entities
    entities: int
    written_by: str  # the release

    @property
    def risk_models(self) -> dict[str, str | None]:
        """For each risk, the text by which its results name this model. None if it has none yet."""
        ids = {
            r.title: self.fronts[r.part_name]["served"]["numbers"][MODEL_ID]
            for r in self.settings.risks
        }
        return {title: model_name(int(number)) if number else None for title, number in ids.items()}

    def check_fits(self, settings: Settings) -> None:
        """Refuse settings under which this model would mean something else."""
        made, wanted = _binding(self.settings), _binding(settings)
        for name in made.keys() | wanted.keys():
            if made.get(name) != wanted.get(name):
                shown = [
                    list(v) if isinstance(v, tuple) else v
                    for v in (made.get(name), wanted.get(name))
                ]
                raise SettingsError(
                    f"the model does not fit the settings: it was made with {name} = {shown[0]!r},"
                    f" not {shown[1]!r}"
                )


def write_model(population: Population, entities: int, shadow: bool) -> bytes:
    """The bytes of a model file, with each risk's served model or else its shadow."""
    settings = population.model.settings
    if shadow and not settings.shadow:
        raise SettingsError("there is no shadow to save: it learns only under --frozen --shadow")
    fronts = {name: front.learned() for name, front in population.settled_fronts().items()}
    fronts |= {risk.name: risk.front.learned(shadow) for risk in population.risks}
    whole = {
        "settings": settings.to_dict() | {"frozen": False, "shadow": False},
        "fronts": fronts,
        "events": population.position,
        "entities": entities,
        "written_by": __version__,
    }
    body = zlib.compress(pack(whole), 6)
    return _MAGIC + FORMAT_VERSION.to_bytes(2, "little") + hashlib.sha256(body).digest() + body


def read_model(file: bytes) -> ModelFile:
    """The inverse of `write_model`."""
    if not file.startswith(_MAGIC):
        is_snapshot = file.startswith(b"streamcat snapshot")
        hint = "; it is a saved engine, from which `streamcat model save` makes one" * is_snapshot
        raise StateError(f"this is not a streamcat model file{hint}")
    version, digest, body = (file[len(_MAGIC) :][a:b] for a, b in ((0, 2), (2, 34), (34, None)))
    if hashlib.sha256(body).digest() != digest or int.from_bytes(version, "little") < 3:
        raise StateError("the model file is damaged or cut short: its checksum does not match")
    check_version(int.from_bytes(version, "little"), "the model file")
    try:
        whole = unpack(zlib.decompressobj().decompress(body, _MOST_BYTES))
        model = ModelFile(**whole | {"settings": Settings.from_dict(whole["settings"])})
        for risk in model.settings.risks:
            _check_trees(model.fronts[risk.part_name])
    except (zlib.error, ValueError, TypeError, LookupError) as error:
        raise StateError(f"the model file is damaged: {error}") from error
    return model


def _check_trees(learned: dict[str, Any]) -> None:
    """The kernel that walks the trees checks no bounds."""
    served, fitted = learned["served"], learned["fitter"]["forest"]["trees"]
    for trees, place in [(served, TREES), *[(fitted, 1)] * bool(fitted)]:
        features, count = trees["split_features"], trees["numbers"][place]
        if not (
            0 <= count <= MOST_TREES
            and 0 <= features.min() <= features.max() < len(learned["keys"])
        ):
            raise ValueError("its trees name features that it does not have")


def _binding(settings: Settings) -> dict[str, Any]:
    """The settings that a model depends on, by the names that a user knows."""
    table = {k: v for k, v in settings.to_dict().items() if k not in (*FREE_SETTINGS, "risk")}
    table["the risks"] = [risk.title for risk in settings.risks]
    for risk in settings.risks:
        prefix = f"risk.{risk.title}." if len(settings.risks) > 1 else "risk."
        table |= {prefix + k: v for k, v in risk.to_dict().items() if k not in FREE_RISK_SETTINGS}
    return table
