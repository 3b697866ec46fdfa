"""Translating between streamcat's events and results and the forms that other programs use.

Nothing here opens a file or a socket, so the readers of logs, the service, the bridges and the
live page can all share it. `messages` reads HL7, FHIR and JSON messages. `columns` reads the
numbers, labels and times of a table. `results` writes results as JSON Lines, CSV and Arrow.
"""
