"""What a kind of channel must provide. docs/contributing.md shows how to add one."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

from streamcat.channels.fields import ChannelResults, Field, entry_maker
from streamcat.channels.layout import Arrays, Layout
from streamcat.channels.part import NUMBER_INPUT, Encoder, Feature, Part
from streamcat.config.channel import Channel
from streamcat.config.model import ModelOptions
from streamcat.values.checks import names_in, read_names
from streamcat.values.rules import NUMBER, Rule

__all__ = ["Feature", "Kind", "Trigger"]


class Trigger(NamedTuple):
    """An alert of one channel, which the engine holds to the warm-up and the cool-down.

    The kernel reports two numbers for it. The first reaches 1 when the alert is due. The second
    is a whole number, which is handed to `Kind.explain`.
    """

    name: str  # the same from run to run
    alert: str  # the kind of alert
    order: int = 0  # among an event's alerts


class Kind(Part, ABC):
    """A kind of channel, such as counts. An instance is the model of one channel.

    The class attributes say how the kind is named in the settings and what its results hold. The
    methods of `Part` declare its arrays and kernels, and those added here put its results in words.
    `front` is always the channel's own `Encoder`, which holds its population.
    """

    setting: ClassVar[str]  # its flag, its key in a settings file, and its keyword
    flag_help: ClassVar[tuple[str, str]]  # an example of the flag's value, and what it is for
    rule: ClassVar[Rule] = NUMBER  # how its values are read
    results: ClassVar[str]  # its `kind` on the wire
    fields: ClassVar[tuple[Field, ...]]  # `value` and the `SCORES`, then its outputs

    def __init__(self, channel: Channel, options: ModelOptions, details: bool) -> None:
        self.channel, self.options, self.details = channel, options, details

    @classmethod
    def read_flag(cls, flags: list[str]) -> Any:
        """The kind's setting, from the text of each use of its command-line flag."""
        return names_in(flags)

    @classmethod
    def read_setting(cls, given: Any) -> Any:
        """Check the kind's setting. Returns the channels' names, or a map from each to edges."""
        return read_names(cls.setting, given)

    @classmethod
    def most_codes(cls, channel: Channel, options: ModelOptions) -> int:
        """The highest code that the channel can report."""
        return 2

    def input_layout(self, population: Arrays) -> Layout:
        return NUMBER_INPUT

    def front(self) -> Encoder:
        return Encoder(self)

    def detail_fields(self) -> tuple[Field, ...]:
        """The fields that are given on request."""
        return ()

    def all_fields(self) -> tuple[Field, ...]:
        """The fields of this channel's results."""
        return self.fields + self.detail_fields() if self.details else self.fields

    def triggers(self) -> Sequence[Trigger]:
        """The alerts that this channel raises by itself, such as a change of regime."""
        return ()

    def forecast(self, outputs: Arrays, front: Encoder) -> dict[str, Any]:
        """The fields of `next`, from the kernel's outputs when it was asked for a forecast."""
        fields = tuple(field for field in self.fields if field.key.startswith("next"))
        lists = {name: column.tolist() for name, column in outputs.items()}
        return entry_maker(fields, lists)(0, None, front.labels)

    def say(self, results: ChannelResults, row: int) -> str:
        """A row's value, as an alert's reason quotes it."""
        return f"{results.value[row]:,.6g}"

    def explain(self, trigger: Trigger, results: ChannelResults, row: int, former: int) -> str:
        """The reason for an alert of one of `triggers`. `former` is the trigger's second number."""
        return f"{self.channel.name} is {self.say(results, row)}."

    @abstractmethod
    def code_names(self, front: Encoder) -> Sequence[str]:
        """What each code stands for in a graph."""

    @abstractmethod
    def describe(self, entity: Arrays, front: Encoder) -> dict[str, Any] | None:
        """One entity's forecast and parameters, or None if it never had this channel."""

    @abstractmethod
    def summary(self, sums: Arrays, front: Encoder) -> dict[str, Any]:
        """The channel's entry in the summary, from its statistics that start with `SCORE`.

        The entry has `kind`, `events`, and `models`, each with a `log_loss` and `baseline`.

        One model is named `served`. `about` may add a few words to the channel's title.
        """
