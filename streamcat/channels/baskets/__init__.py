"""Basket channels: several items an event, from a catalogue of up to a million.

The model gives each item a probability. An item that the entity has bought before is weighed by its
history with that entity, and any other by its share of everyone's purchases. See docs/shop.md.

- `kind` declares the arrays, and `step` is the kernel.
- `memory` is what each entity remembers, and `population` what all entities share.
- `learning` updates the population at a merge, and `ranking` lists and scores the likeliest items.
- `encoder` turns the items' names into numbers, which it keeps in a `catalogue`.
"""
