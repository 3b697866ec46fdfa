"""Small invented logs in the shapes of well-known exports. Each function gives a list of rows."""

import datetime as dt
import random
import uuid

START = dt.datetime(2022, 5, 9, 7)
GOODS = {"Oat bar": 1.8, "Green tea": 4.25, "Fig jam": 5.1, "Rye loaf": 3.4, "Olive oil": 9.95}


def visits(draw, entities=8, each=12):
    """Each event's entity and time, in time order."""
    times = (
        START + dt.timedelta(seconds=draw.randrange(2_000_000)) for _ in range(entities * each)
    )
    return [(draw.randrange(entities), time) for time in sorted(times)]


def guid(seed):
    return str(uuid.UUID(int=random.Random(seed).getrandbits(128)))


def mimic_chart(draw):
    items = {
        220045: lambda: (draw.randint(55, 130), "bpm"),
        223762: lambda: (round(draw.gauss(37, 0.6), 1), "°C"),
        220048: lambda: (draw.choice(["Sinus", "Paced", "Flutter"]), ""),
    }
    return [
        {
            "ROW_ID": 5000 + 3 * i + j,
            "SUBJECT_ID": 41_000 + 37 * who,
            "HADM_ID": 150_000 + 911 * who + (i > 50),
            "ITEMID": item,
            "STORETIME": time + dt.timedelta(minutes=draw.randrange(40)),
            "CHARTTIME": time,
            "CGID": draw.choice([14_431, 17_765, 20_889]),
            "VALUE": (value := measure())[0],
            "VALUENUM": value[0] if value[1] else "",
            "VALUEUOM": value[1],
        }
        for i, (who, time) in enumerate(visits(draw))
        for j, (item, measure) in enumerate(items.items())
    ]


def mimic_transfers(draw):
    return [
        {
            "transfer_id": draw.randrange(30_000_000, 40_000_000),
            "hadm_id": 22_000_000 + 7919 * who + (i > 40),
            "subject_id": 10_000_000 + 131 * who,
            "dob": dt.date(1940 + who, 3, 1 + who),
            "gender": "FM"[who % 2],
            "eventtype": draw.choice(["admit", "transfer", "discharge"]),
            "careunit": draw.choice(["Medicine", "Surgery", "Neurology", "Cardiology"]),
            "outtime": time + dt.timedelta(hours=draw.randint(2, 90)),
            "intime": time,
            "hospital_expire_flag": int(who == 3),
        }
        for i, (who, time) in enumerate(visits(draw))
    ]


def eicu_vitals(draw):
    return [
        {
            "vitalperiodicid": draw.randrange(10**7, 10**8),
            "patientunitstayid": 240_000 + 613 * who,
            "observationoffset": draw.randrange(-60, 3000),
            "temperature": draw.choice(["", round(draw.gauss(37, 0.5), 1)]),
            "sao2": draw.randint(95, 100),
            "heartrate": draw.randint(50, 140),
            "respiration": draw.randint(0, 34),
            "icp": "",
        }
        for who, _ in visits(draw)
    ]


def eicu_labs(draw):
    labs = {"sodium": (139, "mmol/L"), "creatinine": (1.2, "mg/dL"), "glucose": (110, "mg/dL")}
    return [
        {
            "labid": draw.randrange(10**7, 10**8),
            "patientunitstayid": 240_000 + 613 * who,
            "labresultrevisedoffset": (offset := draw.randrange(-300, 5000)) + 45,
            "labresultoffset": offset,
            "labtypeid": 1 + (name == "glucose"),
            "labname": name,
            "labresult": (value := round(usual * draw.gauss(1, 0.05), 2)),
            "labresulttext": value,
            "labmeasurenamesystem": unit,
        }
        for who, _ in visits(draw)
        for name, (usual, unit) in labs.items()
    ]


def synthea_observations(draw):
    codes = {
        "29463-7": ("Body Weight", "kg", lambda: round(draw.gauss(75, 9), 1)),
        "9279-1": ("Respiratory rate", "/min", lambda: draw.randint(12, 16)),
        "72166-2": ("Tobacco smoking status", "", lambda: draw.choice(["Never", "Former"])),
    }
    return [
        {
            "DATE": f"{time:%FT%TZ}",
            "PATIENT": guid(who),
            "ENCOUNTER": guid(100 + i),
            "CATEGORY": "vital-signs" if unit else "survey",
            "CODE": code,
            "DESCRIPTION": words,
            "VALUE": value(),
            "UNITS": unit,
            "TYPE": "numeric" if unit else "text",
        }
        for i, (who, time) in enumerate(visits(draw))
        for code, (words, unit, value) in codes.items()
    ]


def synthea_encounters(draw):
    kinds = {185349003: "Check up", 50849002: "Emergency room", 410620009: "Well child visit"}
    return [
        {
            "Id": guid(100 + i),
            "START": f"{time:%FT%TZ}",
            "STOP": f"{time + dt.timedelta(minutes=15):%FT%TZ}",
            "PATIENT": guid(who),
            "ENCOUNTERCLASS": draw.choice(["wellness", "ambulatory", "urgentcare"]),
            "CODE": (code := draw.choice(list(kinds))),
            "DESCRIPTION": kinds[code],
            "TOTAL_CLAIM_COST": round(draw.uniform(80, 2000), 2),
            "PAYER_COVERAGE": draw.choice([0, 0, round(draw.uniform(20, 500), 2)]),
            "REASONCODE": draw.choice(["", 44054006, 195662009, 72892002]),
        }
        for i, (who, time) in enumerate(visits(draw))
    ]


def ga4(draw):
    return [
        {
            "event_date": f"{time:%Y%m%d}",
            "event_timestamp": int(time.timestamp() * 10**6) + draw.randrange(10**6),
            "event_name": (name := draw.choice(["page_view", "scroll", "view_item", "purchase"])),
            "event_value_in_usd": round(draw.uniform(5, 90), 2) if name == "purchase" else "",
            "user_id": f"u{who}" if who < 2 else "",
            "user_pseudo_id": f"{1_400_000 + 7717 * who}.{1_600_000_001 + 13 * who}",
            "user_first_touch_timestamp": 1_640_000_000_000_000 + who * 10**11,
            "ga_session_id": 1_652_000_000 + 1000 * who + time.day // 8,
            "device.category": ["mobile", "desktop"][who % 2],
            "geo.country": ["Peru", "Kenya", "Norway"][who % 3],
            "platform": "WEB",
        }
        for who, time in visits(draw)
    ]


def shopify(draw):
    return [
        {
            "Name": f"#{1001 + i}",
            "Email": f"buyer{who}@example.org",
            "Financial Status": "" if j else ["paid", "paid", "refunded"][i % 3],
            "Paid at": "" if j else f"{time + dt.timedelta(minutes=2)} -0400",
            "Currency": "" if j else "USD",
            "Total": "" if j else round(draw.uniform(5, 60), 2),
            "Created at": f"{time} -0400",
            "Lineitem quantity": draw.randint(1, 3),
            "Lineitem name": item,
            "Lineitem price": GOODS[item],
            "Lineitem sku": 7100 + sorted(GOODS).index(item),
            "Billing Name": "" if j else f"Buyer {'ABCDEFGH'[who]}",
            "Billing Zip": "" if j else 30_301 + 17 * who,
        }
        for i, (who, time) in enumerate(visits(draw))
        for j, item in enumerate(draw.sample(list(GOODS), draw.randint(1, 3)))
    ]


def movielens(draw):
    return [
        {
            "userId": who,
            "movieId": movie,
            "rating": draw.randint(1, 10) / 2,
            "timestamp": 1_100_000_000 + draw.randrange(10**7),
        }
        for who in range(1, 7)
        for movie in sorted(draw.sample(range(1, 120), 20))
    ]


def hadoop_log(draw):
    templates = ["Receiving block <*>", "Deleting block <*>", "Served block <*> to <*>"]
    return [
        {
            "LineId": i + 1,
            "Date": f"{time:%F}",
            "Time": f"{time:%T},{draw.randrange(1000):03}",
            "Level": draw.choice(["INFO", "INFO", "WARN"]),
            "Component": draw.choice(["dfs.DataNode", "dfs.FSNamesystem"]),
            "Content": f"The block blk_{draw.getrandbits(40)} is on its way",
            "EventId": f"E{(kind := draw.randrange(3))}",
            "EventTemplate": templates[kind],
        }
        for i, (_, time) in enumerate(visits(draw))
    ]


def syslog(draw):
    return [
        {
            "Month": f"{time:%b}",
            "Date": time.day,
            "Time": f"{time:%T}",
            "Hostname": f"web-{who}",
            "Severity": draw.choice([3, 4, 6]),
            "status": draw.choice([200, 200, 404, 503]),
            "response_time": draw.randint(3, 900),
            "retries": draw.choice([0, 0, 0, 1, 2]),
        }
        for who, time in visits(draw)
    ]


def process_log(draw):
    return [
        {
            "User": draw.choice(["ann", "bo", "cyd"]),
            "Case ID": 173_000 + who,
            "Activity": draw.choice(["Submit", "Check", "Approve", "Pay"]),
            "Resource": draw.choice([112, 10_862, 11_049]),
            "Complete Timestamp": f"{time:%Y/%m/%d %T}.000",
            "(case) AMOUNT_REQ": 2500 * (1 + who),
            "Case name": f"Loan {who}",
            "lifecycle:transition": "complete",
        }
        for who, time in visits(draw)
    ]


def weekly_panel(draw):
    return [
        {
            "year": 2021 + week // 52,
            "week": 1 + week % 52,
            "district": name,
            "cases": draw.randrange(400),
        }
        for week in range(30, 70)
        for name in ("Upper", "Lower", "Coast")
    ]


def scanner_panel(draw):
    brands = ["acme", "zest", "own"]
    return [
        {"panelist": who, "brand": draw.choice(brands)}
        | {f"price.{brand}": round(draw.uniform(1, 2), 2) for brand in brands}
        | {f"promo_{brand}": draw.randrange(2) for brand in brands}
        for who in range(8)
        for _ in range(10)
    ]
