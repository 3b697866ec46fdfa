"""The settings that the model of a channel may read."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from streamcat.config.alerts import AlertSettings
from streamcat.config.channel import Channel


@dataclass(frozen=True, kw_only=True)
class ModelOptions:
    """The part of `Settings` that every `Kind` of channel is given. See docs/settings.md."""

    channels: Sequence[Channel]
    covariates: Sequence[str]
    offers: Mapping[str, Sequence[str]]
    timing: bool
    seed: int
    particles: int
    phi: str
    max_labels: int
    latent_labels: int
    states: int
    window: int
    alerts: AlertSettings
    most_codes: int = 0  # the highest code that any of the channels can report
