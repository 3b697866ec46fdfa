"""The latent VAR model for categorical series (LAVA-Cat), fitted by LAMORE. See docs/lava.md.

Behind the labels is a hidden vector of log-odds, x_t = c + Φ x_{t-1} + σ ε, and each label is drawn
from softmax(x_t). Φ says how long a leaning toward a label lasts. A particle filter (`particles`,
`noise`) tracks x, and the parameters are estimated in one of two ways:

- From a whole series: `fit` repeats the filter's `passes`, which update the parameters by `bam`
  and `resolution`.
- One event at a time, for many entities: `stream` keeps each entity's `cloud` of particles, and
  learns by `scoring` and `tangents`, with a prior from the `population`. `readout` reports it.
"""
