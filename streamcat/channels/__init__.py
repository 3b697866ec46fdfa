"""The models of an event's values. A *channel* is one named value, such as a heart rate.

Each kind of channel has a folder: `labels` (with bins), `counts`, `measures` and `baskets`. Its
`kind.py` declares the arrays, and its `step.py` is the kernel that scores a value, learns from it
and forecasts the next. `context` holds what is known beside the values, such as prices.

Read `part.py` and `kind.py` first: they are the interface between a channel and the engine.
"""
