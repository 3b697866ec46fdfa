"""The report's figures of Φ: its spread, and loyal entities beside switchers."""

import numpy as np

from streamcat.channels.labels.persistence import Persistence
from streamcat.formats.markup import Markup, shortened, table, tag
from streamcat.report.charts import Axis, Chart
from streamcat.report.recorder import Recorder

_EXAMPLES = 4


def persistence_figures(found: Persistence | None, recorder: Recorder) -> list[Markup]:
    """Nothing without a latent model."""
    if found is None:
        return []
    mean = found.phi.mean()
    loyal, switching = (x.nonzero()[0].tolist() for x in (found.low > mean, found.high < mean))
    low = min(np.floor(found.phi.min() * 10) / 10, 0.0)
    counts, edges = np.histogram(found.phi, 40, (low, 1.0))
    y = Axis("entities", 0, counts.max(), finest=1)
    chart = Chart("Persistence across entities", Axis("Φ of the usual label", low, 1.0), y)
    chart.bars(edges, counts)
    note = (
        f"Mean {mean:.2f} over {len(found.phi):,}; a typical 90% interval is"
        f" {np.median(found.high - found.low):.2f} wide. Near 1 a leaning lasts; near 0 it is gone"
        " by the next event."
    )
    note += " No entity clearly differs." * (len(found.phi) > 1 and not loyal + switching)
    groups = [
        ("Loyal", "above", sorted(loyal, key=lambda i: -found.low[i])),
        ("Switchers", "below", sorted(switching, key=lambda i: found.high[i])),
    ]
    names = recorder.entities.names() if loyal or switching else {}
    return [chart.figure(note), *(_group(*group, found, names) for group in groups if group[2])]


def _group(
    title: str, side: str, rows: list[int], found: Persistence, names: dict[int, str]
) -> Markup:
    def cell(first: str, second: str) -> list[Markup]:
        return [tag("b", first), tag("p.note", second)]

    lines = [
        (
            cell(
                shortened(names.get(int(found.key[i]), "(not in this log)"), 18),
                shortened(found.label[i], 18),
            ),
            cell(f"{found.phi[i]:.2f}", f"{found.low[i]:.2f} to {found.high[i]:.2f}"),
            cell(f"{found.repeats[i]:.0%}", f"of {found.values[i]:,}"),
        )
        for i in rows[:_EXAMPLES]
    ]
    note = f"For {len(rows):,} of {len(found.phi):,}, all of the 90% interval is {side} the mean Φ."
    note += " Φ shows only in an entity whose label changes." * (side == "above")
    listing = table(("Entity", "Φ", "Repeats"), lines, range(1, 3))
    return tag("figure", tag("h3", title), listing, tag("figcaption", note))
