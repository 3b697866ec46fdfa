"""The two ICU logs: their settings, their replay, and which rows are scored against what."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from benchmarks.common import data
from streamcat import Settings
from streamcat.values.batch import Batch, Text

COVARIATES = ["age", "sex", "unit"]
HORIZON_SECONDS = 6 * 3600
ALERTS_PER_1000 = 10


@dataclass
class Stays:
    """A log in order of time. Patients are numbered in order of admission."""

    log: pd.DataFrame
    outcome: str

    @classmethod
    def read(cls, name: str, quick: bool) -> "Stays":
        log = pd.read_csv(data(f"icu_{name}.csv.gz"))
        log["time"] = (pd.to_datetime(log["time"]) - pd.Timestamp(0)).dt.total_seconds()
        log = log.sort_values("time", kind="stable")
        log["patient"] = pd.factorize(log["patient"])[0]
        log = log[log["patient"] < 700] if quick else log
        return cls(log.reset_index(drop=True), log.columns[-1])

    @property
    def measures(self) -> list[str]:
        return list(self.log.columns[2 : self.log.columns.get_loc(COVARIATES[0])])

    @property
    def has_horizon(self) -> bool:
        return self.outcome == "onset"

    @property
    def settings(self) -> Settings:
        return Settings(
            measure=self.measures,
            covariates=COVARIATES,
            risk={"outcome": self.outcome, "horizon": "6h" if self.has_horizon else None},
            alerts={"risk_per_1000": ALERTS_PER_1000},
        )

    @cached_property
    def batch(self) -> Batch:
        channels = {name: self.log[name].to_numpy(float) for name in self.measures}
        channels |= {name: text(self.log[name]) for name in [*COVARIATES, self.outcome]}
        return Batch(text(self.log["patient"]), self.log["time"].to_numpy(), channels)

    @cached_property
    def hours(self) -> pd.Series:
        """Since the patient's admission."""
        return (self.log["time"] - self.each(self.log["time"], "min")) / 3600

    @cached_property
    def happens(self) -> pd.Series:
        """When the patient has the outcome, if ever."""
        return self.each(self.log["time"].where(self.log[self.outcome] == 1), "min")

    @cached_property
    def truth(self) -> pd.Series:
        ahead = self.happens - self.log["time"]
        return ahead <= HORIZON_SECONDS if self.has_horizon else ahead.notna()

    @cached_property
    def known(self) -> pd.Series:
        """When each row's truth becomes known."""
        if self.has_horizon:
            return self.happens.where(self.truth, self.log["time"] + HORIZON_SECONDS)
        return self.each(self.log["time"], "max")

    @cached_property
    def usable(self) -> pd.Series:
        """The rows before the outcome."""
        outcome = self.log[self.outcome]
        return outcome == 0 if self.has_horizon else outcome.isna()

    @cached_property
    def later(self) -> pd.Series:
        return self.log["patient"] >= self.log["patient"].max() / 2

    @cached_property
    def judged(self) -> pd.Series:
        """Of a verdict, only the last row before it."""
        superseded = self.log["patient"].where(self.usable).duplicated(keep="last")
        return self.usable if self.has_horizon else self.usable & ~superseded

    @cached_property
    def scored(self) -> pd.Series:
        return self.judged & self.later

    def each(self, column: pd.Series, how: str) -> pd.Series:
        return column.groupby(self.log["patient"]).transform(how)

    def dealt_at_random(self) -> "Stays":
        """Each onset goes to a random patient who is still there at that hour, and ends the stay.

        Put at the end of a random stay instead, it could be foretold as a discharge can.
        """
        rng, rows = np.random.default_rng(0), self.log.groupby("patient").cumcount()
        onsets, patient = rows[self.log[self.outcome] == 1], self.log["patient"]
        last = rows.groupby(patient).max().to_numpy(copy=True)
        dealt = np.zeros(len(last), bool)
        for row in sorted(onsets):
            if len(present := np.flatnonzero((last >= row) & ~dealt)):
                chosen = rng.choice(present)
                last[chosen], dealt[chosen] = row, True
        log = self.log.assign(**{self.outcome: (dealt[patient] & (rows == last[patient])) * 1})
        return Stays(log[rows <= last[patient]].reset_index(drop=True), self.outcome)


def text(column: pd.Series) -> Text:
    codes, values = pd.factorize(column)
    return Text([str(value) for value in values], codes.astype(np.int32))
