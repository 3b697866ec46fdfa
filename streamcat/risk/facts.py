"""What the workers tell the front about each event, and what the front tells the workers."""

from typing import Any

import numpy as np

# Waiting events are stored as these records, so their layout is part of the stored format.
FACT = np.dtype(
    [
        ("key", np.uint64),  # the entity's hash
        ("number", np.int64),  # among this risk's events, from 0. The front fills it in.
        ("time", np.float64),  # the entity's clock
        ("outcome_time", np.float64),  # the event's own time, which is earlier if it came late
        ("first_alert", np.float64),  # the time of the entity's first alert since its last verdict
        ("p", np.float64),  # the risk that was given, or NaN
        ("shadow", np.float32),  # that of the shadow model, or NaN
        ("score", np.float32),  # the learning model's log-odds, before calibration
        ("outcome", np.float32),  # what the event itself said: 1, 0 or NaN
        ("lateness", np.float32),  # in seconds, of an outcome that came too late; otherwise 0
        ("surprise", np.float32),  # the mean over its channels
        ("n", np.float32),  # the entity's event number
        ("weight", np.float32),  # as an example: see `fairness`, and `let_through` in `step`
        ("alerts", np.uint16),  # bit k: it raised an alert at threshold k of `alarms.SHIFTS`
        ("standing", np.uint16),  # bit k: its entity has had one since its last verdict
        ("alone", np.bool_),  # it carried no channel's value
        ("counted", np.bool_),  # its entity was not reporting far more often than others do
        ("teaches", np.bool_),  # its features are kept, to be learned from
        ("scored", np.bool_),  # it may count in the summary
        ("blocked", np.bool_),
        ("repeats", np.bool_),  # it is a yes, within a horizon of the entity's last one
        ("deferrals", np.uint8),  # how often it has been sent to the back of the queue
        ("labelled", np.bool_),  # the second release had already found that an outcome followed
    ],
    align=True,
)
Fact = Any  # one record of FACT

# The entries of a risk's `status`, which the front writes at merges.
(
    NOTE,  # why there is no risk yet
    NOTED,  # the number that this note quotes
    THRESHOLD,  # the priority from which an event raises an alert
    BASE_RATE,  # the share of events whose outcome is yes
    JUDGED_CLOCK,  # the stream's time when waiting events were last judged
    USUAL_GAP,  # the seconds between the events of a typical entity, or 0
    OUTCOMES_ARE_RARE,  # 1 unless many events bring an outcome, as purchases do
    LAYOUT,  # how often the features have moved, so that a stored reason can be followed
) = range(8)
STATUS_SIZE = 8

# Why an event has no risk.
FEW_YES, FEW_NO, NO_TIME, IS_VERDICT = range(4)

ENOUGH = 10  # outcomes of each kind, before there is a risk
