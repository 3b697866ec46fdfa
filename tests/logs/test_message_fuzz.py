"""Seeded damage to messages. A reader may refuse them, and may do nothing else."""

import json
import os
import random
from contextlib import suppress

import msgpack
import pytest

from streamcat.errors import InputError
from streamcat.formats.messages import MessageReader, Unreadable, acknowledgement, split_hl7
from streamcat.logs import LogFormat, open_log
from streamcat.logs.guess import suggest
from streamcat.values.events import batch_from_events
from tests.logs.hospital import bundle, discharge, observation, obx, oru
from tests.logs.test_messages import INPUTS, ODD

ROUNDS = int(os.environ.get("STREAMCAT_FUZZ_ROUNDS", 2000))
HL7 = [
    oru(
        "OBR|1||||||202403130801-0500",
        obx("hr^Pulse", 72, "/min", place="1.0.1"),
        obx("rhythm", "1^A\\T\\F\\XE9\\", kind="CWE", time="20240313"),
        obx("drugs", "a~b", kind="ST"),
        obx("temp", "^37", kind="SN"),
        charset=charset,
    )
    for charset in ("", "8859/1", "UNICODE UTF-8", "~ISO IR87", "BIG-5")
] + [discharge()]
CODED = {"coding": [{"code": "AF", "display": "A"}], "text": "a"}
DOCUMENTS = [
    observation("hr", 72, id="1", component=[observation("rhythm", valueCodeableConcept=CODED)]),
    bundle(observation("temp", 37, "Cel", effectivePeriod={"start": "2024"}), bundle()),
    {"entity": "a", "time": "2024-03-13T08:00", "hr": 1, "drugs": ["a"], "value": 1, "unit": "u"},
    [{"entity": "a", "time": 1, "channels": {"hr": {"value": 1}, "rhythm": "AF"}}],
]
BYTES = [*(bytes([c]) for c in b'|^~\\&\r\n\0\x0b\x1c\x1b\xff\xc3"{}[],:-+.09 '), b"MSH|", b"PID|"]
STRANGE = [
    *ODD,
    1e300,
    {},
    [],
    [[]],
    [{}],
    {"value": {}},
    "\ud800",
    10**400,
    float("nan"),
    float("inf"),
]
STRANGE += ["0001-01-01T00:00:00+14:00", "9999-12-31T23:59:60", "1,234", "Bundle", "\0", "03/04/05"]
FORMATS = [LogFormat(), LogFormat(timezone="America/Santiago"), LogFormat(time_format="%d %b %Y")]


def scratched(data, rng):
    data = bytearray(data)
    for _ in range(rng.randint(1, 4)):
        at = rng.randrange(len(data) + 1)
        new = rng.choice([b"", rng.choice(BYTES), rng.randbytes(2), data[at // 2 : at // 2 + 9]])
        data[at : at + rng.choice([0, 1, 1, 5, 50])] = new
    return bytes(data)


def twisted(value, rng):
    if rng.random() < 0.07:
        return rng.choice(STRANGE)
    if isinstance(value, dict):
        return {key: twisted(item, rng) for key, item in value.items() if rng.random() > 0.03}
    return [twisted(item, rng) for item in value] if isinstance(value, list) else value


def damaged(kind, rng):
    if kind == "hl7":
        return scratched(rng.choice(HL7).encode(), rng)
    document = rng.choice(DOCUMENTS[:2] if kind == "fhir" else DOCUMENTS[2:])
    data = json.dumps(twisted(document, rng)).encode()
    return scratched(data, rng) if rng.random() < 0.2 else data


@pytest.mark.parametrize("kind", ["hl7", "fhir", "json"])
def test_a_damaged_message_gives_sound_events_or_a_reason(kind):
    rng, events = random.Random(kind), 0
    for _ in range(ROUNDS):
        data, reader = damaged(kind, rng), MessageReader(INPUTS, rng.choice(FORMATS))
        assert acknowledgement(data, "AE", "why", now=0).count(b"\r") == 2
        reader.read_batch([data])
        for part in split_hl7(data):
            try:
                message = reader.read(part, *rng.choice([(), (), (), ("a", "hr")]))
            except Unreadable as error:
                msgpack.packb(str(error))
                continue
            plain = [{k: v for k, v in e.items() if k != "marks"} for e in message.events]
            assert batch_from_events(plain, INPUTS)[1:] == ([], [])
            msgpack.packb([message, reader.memory.take_moves()])
            events += len(message.events)
    assert events > ROUNDS / 4


@pytest.mark.parametrize("kind", ["hl7", "fhir"])
def test_a_damaged_file_is_read_or_refused(kind, tmp_path):
    rng, path, events = random.Random(kind), tmp_path / "messages", 0
    how = LogFormat(input_format=kind)
    for _ in range(ROUNDS // 40):
        path.write_bytes(b"\n".join(damaged(kind, rng) for _ in range(10)))
        with suppress(InputError), open_log(path, INPUTS, how, rejects=tmp_path / "r.csv") as log:
            events += len(log.read_all())
            suggest(path, how)
    assert events > ROUNDS / 40
