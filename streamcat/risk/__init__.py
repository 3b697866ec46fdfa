"""The chance of an outcome, learned online from every channel. See docs/risk.md.

Workers turn each event into features and a risk (`part`, `step`). The front keeps the features
until their outcome is known (`pending`), and learns from them at merges (`learner`, `additive`).
"""
